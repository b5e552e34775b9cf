//! One server in its pool's table.

use lb_core::model::{BreakerState, ServerId, ServerState, ServerView, Source};
use leptos::prelude::*;

use super::{
    live::Live,
    overview::{RATE_WINDOW, Server},
    words,
};

#[component]
pub fn ServerRow(live: Live, id: ServerId, pool_requests: Memo<u64>) -> impl IntoView {
    let name = id.to_string();
    let server = Memo::new(move |_| live.server(&id));
    let now = live.summary(|summary| summary.now);
    let text = move |part: fn(&Server) -> String| {
        Memo::new(move |_| server.read().as_ref().map(part).unwrap_or_default())
    };
    let state = text(|server| server.view.state.to_string());
    let breaker = text(|server| match (server.view.state, server.view.breaker) {
        (ServerState::Healthy, BreakerState::Open) => "breaker open".to_owned(),
        (ServerState::Healthy, BreakerState::HalfOpen) => "breaker half-open".to_owned(),
        _ => String::new(),
    });
    let since = move || {
        let since = server.read().as_ref()?.view.since;
        Some(format!("for {}", words::length(now.get().since(since))))
    };
    let outlook = move || words::outlook(&server.read().as_ref()?.view, now.get());
    let share = Memo::new(move |_| {
        let own = server.read().as_ref().map_or(0, |server| server.recent_requests);
        words::percent(own, pool_requests.get())
    });
    let tags =
        Memo::new(move |_| server.read().as_ref().map(|s| tags(&s.view)).unwrap_or_default());
    let has_failed = move || server.read().as_ref().is_some_and(|server| server.view.failures > 0);
    let number = |label: &'static str, part: fn(&Server) -> String| {
        view! { <td class="number" data-label=label>{text(part)}</td> }
    };
    view! {
        <tr data-server=name.clone() data-state=state>
            <th scope="row">
                <span class="id">{name.clone()}</span>
                <span class="detail">{text(|server| server.view.url.authority())}</span>
                <ul class="tags">
                    {move || tags.get().into_iter().map(|tag| view! { <li>{tag}</li> }).collect_view()}
                </ul>
            </th>
            <td class="condition">
                <span class="state">{state}</span>
                <span class="since">{since}</span>
                <span class="breaker" hidden=move || breaker.read().is_empty()>{breaker}</span>
                <span class="detail reason" title=text(|server| format!("Check: {}", server.view.check))>
                    {text(|server| server.view.reason.clone())}
                </span>
                <span class="detail outlook">{outlook}</span>
            </td>
            {number("Weight", |server| server.view.weight.to_string())}
            <td class="share" data-label="Share">
                <progress max="100" value=share aria-hidden="true"></progress>
                <span>{move || format!("{}%", share.get())}</span>
            </td>
            {number("Req/s", |server| words::rate(server.recent_requests, RATE_WINDOW))}
            {number("In flight", |server| words::count(server.view.in_flight.into()))}
            {number("Requests", |server| words::count(server.view.requests))}
            <td class="number" class:bad=has_failed data-label="Failures">
                {text(|server| words::count(server.view.failures))}
            </td>
        </tr>
    }
    .into_any()
}

fn tags(server: &ServerView) -> Vec<String> {
    let own = [
        (server.source == Source::Config).then(|| "config".to_owned()),
        server.backup.then(|| "backup".to_owned()),
        server.ttl.map(|ttl| format!("ttl {ttl}")),
        server.max_connections.map(|limit| format!("max {limit}")),
        server.quota.map(|quota| format!("quota {quota}")),
    ];
    let labels = server.labels.iter().map(|(key, value)| match value {
        "" | "true" => key.to_owned(),
        _ => format!("{key}={value}"),
    });
    own.into_iter().flatten().chain(labels).collect()
}
