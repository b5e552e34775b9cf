//! `/`: the verdict, the servers that have a problem, and where the traffic goes.

use leptos::prelude::*;

use super::flow::flow;
use crate::dashboard::{
    action::Action,
    browser,
    data::{Page, ServerRow},
    format,
    live::Live,
    widgets::{
        chart::{Chart, LATENCY, chart},
        controls::button,
        events::events,
        link, list, live_view, note, nothing, panel, server, text, when,
    },
};

static CHARTS: [Chart; 4] = [
    Chart {
        title: "Requests a second",
        headline: |point| format::number(point.figures.rate()),
        unit: format::number,
        min_top: 1.0,
        is_stacked: true,
        series: &[("", "rate", |point| Some(point.figures.rate()))],
    },
    Chart {
        title: "Error rate",
        headline: |point| format::percent(point.figures.failed_share()),
        unit: format::percent,
        min_top: 0.01,
        is_stacked: true,
        series: &[("", "s5", |point| Some(point.figures.failed_share()))],
    },
    LATENCY,
    Chart {
        title: "Healthy servers",
        headline: |point| {
            format!(
                "{} of {}",
                format::count(point.healthy.into()),
                format::count(point.servers.into())
            )
        },
        unit: format::number,
        min_top: 1.0,
        is_stacked: true,
        series: &[
            ("", "s2", |point| Some(point.healthy.into())),
            ("", "out", |point| Some(point.servers.saturating_sub(point.healthy).into())),
        ],
    },
];

pub fn page(live: Live) -> AnyView {
    let has_servers = move || live.latest.read().servers > 0;
    view! {
        <h1 class="verdict marked" data-tone=move || live.verdict.read().tone.as_str()>
            {text(move || live.verdict.read().text.clone())}
        </h1>
        {when(move || !has_servers(), move || first_steps(live))}
        <div class="charts">{list(CHARTS.iter().map(|own| chart(live, own)))}</div>
        <div class="columns">
            {when(has_servers, move || flow(live))}
            <div class="stack">
                {when(move || live.servers.read().total != 0, move || attention_panel(live))}
                {panel(
                    "Recent events",
                    link(Page::Events.path(), "All events"),
                    events(live, "Nothing has happened yet."),
                )}
            </div>
        </div>
    }
    .into_any()
}

fn first_steps(live: Live) -> AnyView {
    let command = move || {
        let setup = live.setup.read();
        let token = if setup.needs_token {
            r#"-H "Authorization: Bearer $STEELYARD_ADMIN_TOKEN" "#
        } else {
            ""
        };
        format!(r#"curl {token}-d '{{"url":"127.0.0.1:3001"}}' {}/register"#, setup.admin_url)
    };
    let spawn = || Action::new("POST", "/api/stubs");
    let three = spawn().then(move || (0..2).for_each(|_| browser::act(live, spawn())));
    view! {
        <section class="panel first-steps" aria-label="First steps">
            <div>
                <h2>"Add a server"</h2>
                <p>"A server joins by telling the balancer where it listens."</p>
                <pre tabindex="0">
                    <code>{text(command)}</code>
                </pre>
            </div>
            <div hidden=move || !live.setup.read().has_lab>
                <h2>"Or try it out first"</h2>
                <p>"Stubs are small real servers that you can break on purpose."</p>
                {button(live, "solid", "Spawn three stubs", "", three)}
            </div>
        </section>
    }
    .into_any()
}

fn attention_panel(live: Live) -> AnyView {
    let line = move |row: &ServerRow| {
        let (id, cause) =
            (row.view.id.as_str(), row.trouble.as_ref().map_or("", |trouble| &trouble.text));
        view! {
            <li>
                <p>{link(Page::Server(id.to_owned()).path(), id)}{format!(" {cause}")}</p>
                {server::status_badge(row)}
                {note(
                    format::row_outlook(row, live.second.get())
                        .unwrap_or_else(|| format!("In pool {}", row.view.pool)),
                )}
            </li>
        }
        .into_any()
    };
    let more =
        move || match live.servers.with(|servers| servers.total.saturating_sub(servers.rows.len()))
        {
            0 => nothing(),
            more => link(Page::Pools.path(), &format!("{} more", format::count(more as u64))),
        };
    let lines = live_view(move || list(live.servers.read().rows.iter().map(line)));
    panel(
        "Needs attention",
        live_view(more),
        view! { <ul class="troubles">{lines}</ul> }.into_any(),
    )
}
