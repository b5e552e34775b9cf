//! A card for each stub, with its switches.

use leptos::prelude::*;

use crate::dashboard::{
    action::Action,
    browser,
    data::{Page, StubCard, Tone},
    format,
    live::Live,
    widgets::{
        badge,
        controls::{button, collapsible, field, resetting_form},
        each, latest_or_last, link, list, live_view, note,
    },
};

/// Each setting's label, its name in the API, and the values that have a button.
const SWITCHES: [(&str, &str, &[&str]); 5] = [
    ("Health", "health", &["pass", "fail", "hang"]),
    ("Status", "status", &["200", "404", "500", "503"]),
    ("Delay", "delay", &["0s", "200ms", "2s"]),
    ("Errors", "errors", &["0%", "10%", "50%"]),
    ("Fault", "fault", &["none", "hang", "reset", "cut"]),
];

pub fn stub_cards(live: Live) -> AnyView {
    let draw = move |first: StubCard| {
        let id = first.id.clone();
        card(
            live,
            latest_or_last(first, move || {
                live.stubs.read().iter().find(|stub| stub.id == id).cloned()
            }),
        )
    };
    view! { <ul class="stubs">{each(move || live.stubs.get(), |stub| stub.id.clone(), draw)}</ul> }
        .into_any()
}

fn card(live: Live, stub: Memo<StubCard>) -> AnyView {
    let id = stub.read_untracked().id.clone();
    let path = format!("/api/stubs/{id}");
    let about = live_view(move || {
        let StubCard { id, url, pid, requests, behaviour, listing, .. } = &*stub.read();
        let (name, status, pool) = match listing {
            Some(at) => (
                link(Page::Server(at.id.clone()).path(), id),
                badge(at.tone, &at.standing),
                format!("{} · ", at.pool),
            ),
            None => (id.clone().into_any(), badge(Tone::Quiet, "not listed"), String::new()),
        };
        let port = url.rsplit(':').next().unwrap_or_default();
        view! {
            <header>
                <h3>{name}</h3>
                {status}
            </header>
            {note(
                format!(
                    "{pool}{} · port {port} · pid {pid}",
                    format::plural(*requests, "request", "requests"),
                ),
            )}
            <p class="behaviour" class:odd=behaviour != "normal">
                {format!("Behaviour: {behaviour}")}
            </p>
        }
        .into_any()
    });
    let exact = vec![
        field("Status", "status", "418"),
        field("Delay", "delay", "50ms"),
        field("Jitter", "jitter", "100ms"),
        field("Errors", "errors", "5%"),
        field("Body", "body", "any text"),
    ];
    let kill = Action::new("DELETE", &path).ask(
        format!("Kill {id}"),
        "Its process ends as in a crash, and the balancer has to find out.",
    );
    let remove = Action::new("DELETE", format!("{path}?deregister=true"))
        .ask(format!("Remove {id}"), "It leaves its pool, and then its process ends.");
    view! {
        <li data-stub=id
            .clone()>
            {about} {list(SWITCHES.map(|own| switch(live, stub, &path, own)))}
            {collapsible("Other values", resetting_form(live, "Set", Action::new("PATCH", &path), exact))}
            <div class="buttons">
                <a
                    class="button"
                    href=Page::Lab.with("logs", &id)
                    aria-label=format!("Log of {id}")
                >
                    "Log"
                </a>
                {button(live, "", "Mend", &id, Action::new("PATCH", &path).field("normal", "true"))}
                {button(live, "danger", "Kill", &id, kill)}
                {button(live, "danger", "Remove", &id, remove)}
            </div>
        </li>
    }
    .into_any()
}

fn switch(
    live: Live,
    stub: Memo<StubCard>,
    path: &str,
    (label, name, values): (&'static str, &'static str, &'static [&'static str]),
) -> AnyView {
    let choice = |&value: &&'static str| {
        let action = Action::new("PATCH", path).field(name, value);
        let is_set = move || {
            stub.read().settings.iter().any(|setting| setting.0 == name && setting.1 == value)
        };
        view! {
            <button
                aria-pressed=move || if is_set() { "true" } else { "false" }
                disabled=move || !live.can_act()
                on:click=move |_| browser::act(live, action.clone())
            >
                {value}
            </button>
        }
        .into_any()
    };
    view! {
        <div class="switch" role="group" aria-label=label>
            <span>{label}</span>
            <div class="segments">{list(values.iter().map(choice))}</div>
        </div>
    }
    .into_any()
}
