//! A server's status badge, tags and action buttons, for every page that shows a server.

use lb_core::model::{ServerState, ServerView, Source};
use leptos::prelude::*;

use super::{badge, controls::button, list, live_view};
use crate::dashboard::{action::Action, data::ServerRow, live::Live};

pub fn status_badge(row: &ServerRow) -> AnyView {
    let (tone, status) = row.status();
    badge(tone, status)
}

pub fn tags(server: &ServerView) -> AnyView {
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
    let tags =
        own.into_iter().flatten().chain(labels).map(|tag| view! { <li>{tag}</li> }.into_any());
    view! { <ul class="tags">{list(tags)}</ul> }.into_any()
}

pub fn actions(live: Live, row: Memo<ServerRow>) -> AnyView {
    let id = row.read_untracked().view.id.to_string();
    let situation = Memo::new(move |_| {
        let row = row.read();
        (
            matches!(row.view.state, ServerState::Draining | ServerState::Evicted),
            row.due == Some(1.0),
        )
    });
    live_view(move || {
        let path = format!("/api/servers/{id}");
        let drain = Action::new("POST", format!("{path}/drain"));
        let (label, switch) = match situation.get() {
            (true, _) => ("Enable", Action::new("POST", format!("{path}/enable"))),
            (false, true) => (
                "Drain",
                drain.ask(
                    format!("Drain {id}"),
                    "It takes all of its pool's traffic now, so requests may have nowhere to go.",
                ),
            ),
            (false, false) => ("Drain", drain),
        };
        let consequence = "It gets no new request, and its edits are lost. It can come back by registering again.";
        let remove = Action::new("DELETE", path).ask(format!("Remove {id}"), consequence);
        view! {
            <div class="buttons">
                {button(live, "", label, &id, switch)}
                {button(live, "danger", "Remove", &id, remove)}
            </div>
        }
        .into_any()
    })
}
