//! The latest events, newest first.

use lb_core::model::{Event, EventKind};
use leptos::prelude::*;

use super::{live::Live, words};

#[component]
pub fn Activity(live: Live) -> impl IntoView {
    let events = live.summary(|summary| summary.events.iter().rev().cloned().collect::<Vec<_>>());
    let now = live.summary(|summary| summary.now);
    let line = move |event: Event| {
        let at = event.at;
        let state = match event.kind {
            EventKind::StateChanged { to, .. } => Some(to.as_str()),
            EventKind::BreakerOpened { .. } => Some("unhealthy"),
            EventKind::BreakerClosed { .. } => Some("healthy"),
            _ => None,
        };
        view! {
            <li data-state=state>
                <time datetime=at.to_string() title=at.to_string()>
                    {move || format!("{} ago", words::length(now.get().since(at)))}
                </time>
                <span>{event.to_string()}</span>
            </li>
        }
    };
    view! {
        <section class="panel" aria-label="Recent changes" hidden=move || events.read().is_empty()>
            <header><h2>"Recent changes"</h2></header>
            <ol class="events">
                // `seq` starts again with the balancer, so it alone would not tell events apart.
                <For each=move || events.get() key=|event| (event.seq, event.at.unix_millis()) children=line />
            </ol>
        </section>
    }
    .into_any()
}
