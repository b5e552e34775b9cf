//! The top of the page: whether all is well, and the totals.

use lb_core::model::{BreakerState, ServerState};
use leptos::prelude::*;

use super::{
    live::Live,
    overview::{HISTORY, Overview, RATE_WINDOW, Second, Summary},
    words,
};

#[component]
pub fn Headline(live: Live) -> impl IntoView {
    let verdict = Memo::new(move |_| verdict(&live.overview.read()));
    let rate = live.summary(|summary| words::rate(recent(summary).requests, RATE_WINDOW));
    let errors = live.summary(|summary| {
        let Second { requests, errors } = recent(summary);
        words::percent(errors, requests)
    });
    let healthy = live.summary(|summary| {
        let healthy: usize = summary.pools.iter().map(|pool| pool.healthy).sum();
        let servers: usize = summary.pools.iter().map(|pool| pool.servers).sum();
        format!("{healthy} of {servers}")
    });
    let total = live.summary(|summary| words::count(summary.traffic.requests));
    view! {
        <section class="headline" aria-label="Summary">
            <p class="verdict" data-tone=move || verdict.read().0>{move || verdict.get().1}</p>
            <dl class="totals">
                <div class="with-chart">
                    <dt>"Requests a second"</dt>
                    <dd data-total="rate">{rate}</dd>
                    <dd class="chart"><Chart live /></dd>
                </div>
                <div>
                    <dt>"5xx replies"</dt>
                    <dd data-total="errors" class:bad=move || { errors.get() > 0 }>
                        {move || format!("{}%", errors.get())}
                    </dd>
                </div>
                <div><dt>"Healthy servers"</dt><dd data-total="healthy">{healthy}</dd></div>
                <div><dt>"Requests since start"</dt><dd data-total="requests">{total}</dd></div>
            </dl>
        </section>
    }
    .into_any()
}

fn recent(summary: &Summary) -> Second {
    let seconds = || summary.history.iter().rev().take(RATE_WINDOW);
    Second {
        requests: seconds().map(|second| second.requests).sum(),
        errors: seconds().map(|second| second.errors).sum(),
    }
}

/// The tone and the words of the one thing that most needs saying.
fn verdict(overview: &Overview) -> (&'static str, String) {
    let Overview { summary, servers } = overview;
    let in_state = |state| servers.iter().map(|s| &s.view).filter(move |view| view.state == state);
    let recent = recent(summary);
    let mut troubled = in_state(ServerState::Unhealthy)
        .chain(in_state(ServerState::Pending).filter(|view| view.probing.is_some()));

    if servers.is_empty() {
        ("quiet", "No server has joined yet".to_owned())
    } else if let Some(pool) = summary.pools.iter().find(|p| p.servers > 0 && p.healthy == 0) {
        ("bad", format!("Pool {} has no healthy server", pool.name))
    } else if let Some(first) = troubled.next() {
        let others = match troubled.count() {
            0 => String::new(),
            more => format!(" (and {} failing)", words::plural(more, "other is", "others are")),
        };
        ("warn", format!("{} is {}: {}{others}", first.id, first.state, first.reason))
    } else if let Some(resting) =
        in_state(ServerState::Healthy).find(|view| view.breaker != BreakerState::Closed)
    {
        ("warn", format!("{} passes its probes but fails requests", resting.id))
    } else if recent.errors > 0 {
        let share = words::percent(recent.errors, recent.requests);
        ("warn", format!("Probes pass, but {share}% of requests get a 5xx reply"))
    } else {
        let states = [ServerState::Pending, ServerState::Draining, ServerState::Evicted];
        let rest = states.map(|state| (in_state(state).count(), state));
        let rest = rest.iter().filter(|(count, _)| *count > 0);
        let rest: String = rest.map(|(count, state)| format!(", {count} {state}")).collect();
        let healthy = in_state(ServerState::Healthy).count();
        ("good", format!("{} healthy{rest}", words::plural(healthy, "server is", "servers are")))
    }
}

#[component]
fn Chart(live: Live) -> impl IntoView {
    let area = |part: fn(&Second) -> u64| live.summary(move |summary| area(&summary.history, part));
    view! {
        <svg
            viewBox=format!("0 0 {} 100", HISTORY - 1)
            preserveAspectRatio="none"
            role="img"
            aria-label="Requests and 5xx replies in each second of the last minute"
        >
            <path class="requests" d=area(|second| second.requests) />
            <path class="errors" d=area(|second| second.errors) />
        </svg>
    }
    .into_any()
}

/// An SVG path under `part` of each second, with the newest at the right edge.
fn area(history: &[Second], part: fn(&Second) -> u64) -> String {
    let top = history.iter().map(|second| second.requests).max().unwrap_or(0).max(1);
    let left = HISTORY.saturating_sub(history.len());
    let point = |(x, second)| format!("L{x} {}", 100 - part(second).min(top) * 90 / top);
    let points: String = (left..).zip(history).map(point).collect();
    format!("M{left} 100{points}V100Z")
}
