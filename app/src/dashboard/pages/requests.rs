//! `/requests`: a live sample of recent requests.

use lb_core::model::SampledRequest;
use leptos::prelude::*;

use crate::dashboard::{
    data::{Page, Tone},
    format,
    live::Live,
    widgets::{
        badge, cell,
        controls::{choices, filter, local_button},
        each, empty, heading, link, note, table, time, when,
    },
};

const COLUMNS: [&str; 6] = ["Time", "Status", "Request", "Server", "#Took", "#Retries"];

pub fn page(live: Live) -> AnyView {
    let paused = RwSignal::new(None::<Vec<SampledRequest>>);
    let shown = Memo::new(move |_| match &*paused.read() {
        Some(held) => held
            .iter()
            .filter(|request| live.place.read().matches_request(request))
            .cloned()
            .collect(),
        None => live.requests.get(),
    });
    let pause = local_button(
        move || if paused.read().is_some() { "Resume" } else { "Pause" },
        move || paused.update(|held| *held = held.is_none().then(|| live.requests.get())),
    );
    let tools = view! {
        {note("A sample of up to 10 a second, and 10 more that failed or were retried")}
        {choices(live, &[("All", ""), ("Failed", "failed"), ("Retried", "retried")])}
        {filter(live, "Filter by path, status or server")}
        {pause}
    };
    // The key includes the time, because `seq` starts again when the balancer restarts.
    let key = |request: &SampledRequest| format!("{} {}", request.seq, request.at.unix_millis());
    view! {
        {heading("Requests", tools.into_any())}
        <div class="panel">
            {table(
                "rows requests",
                &COLUMNS,
                each(move || shown.get(), key, move |request| line(live, &request)),
            )}
            {when(
                move || shown.read().is_empty(),
                || empty("No request to show. They appear here as they are answered."),
            )}
        </div>
    }
    .into_any()
}

fn line(live: Live, request: &SampledRequest) -> AnyView {
    let tone = match request.status {
        _ if request.has_failed() => Tone::Bad,
        400.. => Tone::Warn,
        _ => Tone::Good,
    };
    let server = match &request.server {
        Some(id) => link(Page::Server(id.to_string()).path(), id.as_str()),
        None => request.refusal.clone().unwrap_or_default().into_any(),
    };
    let incident = match request.status {
        SampledRequest::CLIENT_CLOSED_REQUEST => Some("the client left before any reply"),
        _ => request.cut_off.then_some("the reply was cut off"),
    };
    let tried: Vec<_> = request.tried.iter().map(|id| id.as_str()).collect();
    view! {
        <tr>
            <td>{time(live, request.at)}</td>
            <td>{badge(tone, &request.status.to_string())}</td>
            <td class="wide target">
                <code>{format!("{} {}", request.method, request.path)}</code>
            </td>
            <td class="wide">
                {server} {incident.map(note)}
                {(!tried.is_empty()).then(|| note(format!("after {} failed", tried.join(", "))))}
            </td>
            {cell("Took", format::micros(request.micros))}
            {cell("Retries", request.retries.to_string())}
        </tr>
    }
    .into_any()
}
