//! `/servers/{id}`: one server's state, traffic and probes.

use std::time::Duration;

use lb_core::model::{BreakerState, ProbeRun, ServerState};
use leptos::prelude::*;

use super::{lab::stub_cards, nodes::node_verdicts, not_found::not_found};
use crate::dashboard::{
    data::{Page, Point, ServerRow, Tone, TrafficStats},
    format,
    live::Live,
    widgets::{
        badge, cell,
        chart::{Chart, LATENCY, chart},
        each, empty,
        events::events,
        facts, heading, latest_or_last, link, list, live_view, note, nothing, panel, server, table,
        time, when,
    },
};

static CHARTS: [Chart; 2] = [
    Chart {
        title: "Requests a second, by status",
        headline: |point| format::number(point.figures.rate()),
        unit: format::number,
        min_top: 1.0,
        is_stacked: true,
        series: &[
            ("2xx", "s2", |point| replies(point, 0)),
            ("3xx", "s3", |point| replies(point, 1)),
            ("4xx", "s4", |point| replies(point, 2)),
            ("5xx", "s5", |point| replies(point, 3)),
            ("broken", "broken", |point| {
                Some(TrafficStats::per_second(
                    point.figures.failures.saturating_sub(point.figures.statuses[3]),
                ))
            }),
        ],
    },
    LATENCY,
];

fn replies(point: &Point, class: usize) -> Option<f64> {
    Some(TrafficStats::per_second(point.figures.statuses[class]))
}

pub fn page(live: Live, id: String) -> AnyView {
    let draw = move |first| details(live, latest_or_last(first, move || live.server.get()));
    view! {
        {each(move || Vec::from_iter(live.server.get()), |row| row.view.id.to_string(), draw)}
        {when(move || live.server.read().is_none(), move || not_found("server", &id))}
    }
    .into_any()
}

fn details(live: Live, row: Memo<ServerRow>) -> AnyView {
    let id = row.read_untracked().view.id.to_string();
    let about = live_view(move || {
        let (row, pool) = (row.read(), row.read().view.pool.to_string());
        view! {
            {server::status_badge(&row)}
            <p class="note">
                {row.view.url.short_form()}" in pool "
                {link(Page::Pool(pool.clone()).path(), &pool)}
            </p>
            {server::tags(&row.view)}
        }
        .into_any()
    });
    let check = live_view(move || note(row.read().view.check.clone()));
    view! {
        {heading(
            &id,
            view! {
                {about}
                {server::actions(live, row)}
            }
                .into_any(),
        )}
        <section class="panel condition" aria-label="Condition">
            {live_view(move || condition(live, &row.read()))}
        </section>
        <div class="charts pair">{list(CHARTS.iter().map(|own| chart(live, own)))}</div>
        <div class="columns">
            {panel("Probe history", check, live_view(move || probes(live)))}
            <div class="stack">
                {when(
                    move || !live.opinions.read().is_empty(),
                    move || {
                        let views = live_view(move || node_verdicts(&live.opinions.read()));
                        panel("As the nodes see it", link(Page::Nodes.path(), "All nodes"), views)
                    },
                )}
                {when(
                    move || !live.stubs.read().is_empty(),
                    move || panel("This server is a stub", nothing(), stub_cards(live)),
                )}
                {panel(
                    "Its events",
                    link(Page::Requests.with("q", &id), "Its requests"),
                    events(live, "None is kept."),
                )}
            </div>
        </div>
    }
    .into_any()
}

fn condition(live: Live, row: &ServerRow) -> AnyView {
    let (ServerRow { view, due, share, trouble, .. }, now) = (row, live.second.get());
    let summary = match trouble {
        Some(trouble) => format!("It {}", trouble.text),
        None => format!("It is {}: {}", view.state, view.reason),
    };
    let breaker = match view.breaker {
        BreakerState::Closed => "closed",
        BreakerState::Open => "open",
        BreakerState::HalfOpen => "half-open",
    };
    let mut known = vec![("In this state for", format::duration(now.since(view.since)))];
    known.extend(probe_facts(row, live));
    known.extend([
        ("Breaker", breaker.to_owned()),
        ("Weight", view.weight.to_string()),
        ("Gets / should get", format!("{} / {}", format::share(*share), format::share(*due))),
        ("In flight", format::count(view.in_flight.into())),
        ("Requests", format::count(view.requests)),
        ("Failures", format::count(view.failures)),
    ]);
    known.extend(view.quota_left.map(|left| ("Quota left", format::count(left.into()))));
    let outlook = format::row_outlook(row, now).filter(|_| {
        view.probing.is_none() || view.state == ServerState::Evicted || row.is_slow_in_use
    });
    view! {
        <header>
            <h2 class="marked" data-tone=row.status().0.as_str()>
                {summary}
            </h2>
            {note(outlook.unwrap_or_default())}
        </header>
        {facts(known)}
    }
    .into_any()
}

fn probe_facts(row: &ServerRow, live: Live) -> Vec<(&'static str, String)> {
    let Some(probing) = row.view.probing else { return Vec::new() };
    let next = match probing.next_at.since(live.now.get()) {
        Duration::ZERO => "now".to_owned(),
        wait => format!("in {}", format::duration(wait + Duration::from_millis(999))),
    };
    let counts = [
        ("Failures before eviction", probing.failures_left.filter(|_| !row.is_slow_in_use)),
        ("Passes before return", probing.passes_left),
    ];
    let counts = counts.into_iter().filter_map(|(name, count)| Some((name, count?.to_string())));
    [("Next probe", next)].into_iter().chain(counts).collect()
}

fn probes(live: Live) -> AnyView {
    let line = |run: &ProbeRun| {
        let (tone, result) =
            if run.failure.is_some() { (Tone::Bad, "failed") } else { (Tone::Good, "passed") };
        view! {
            <tr>
                <th scope="row">
                    {badge(tone, result)}
                    <span class="reason">{run.failure.clone().unwrap_or_default()}</span>
                </th>
                {cell("In a row", format::count(run.count.into()))}
                <td class="number" data-label="First">
                    {time(live, run.first_at)}
                </td>
                <td class="number" data-label="Last">
                    {time(live, run.last_at)}
                </td>
                {cell("Took", format::micros(run.micros))}
            </tr>
        }
        .into_any()
    };
    match &live.probes.read()[..] {
        [] => empty("It has not been probed since the balancer started."),
        runs => table(
            "rows probes",
            &["Result", "#In a row", "#First", "#Last", "#Took"],
            list(runs.iter().map(line)),
        ),
    }
}
