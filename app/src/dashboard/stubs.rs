//! Spawning and killing stubs, and switching their replies.

use leptos::prelude::*;
use serde_json::json;

use super::{live::Live, overview::Stub};

/// One of a stub's settings, with the values on offer.
#[derive(Clone, Copy)]
struct Setting {
    label: &'static str,
    field: &'static str,
    read: fn(&Stub) -> &str,
    /// The first is the normal one.
    choices: &'static [&'static str],
}

const SETTINGS: [Setting; 3] = [
    Setting {
        label: "Health",
        field: "health",
        read: |stub| &stub.health,
        choices: &["pass", "fail"],
    },
    Setting {
        label: "Status",
        field: "status",
        read: |stub| &stub.status,
        choices: &["200", "404", "500", "503"],
    },
    Setting {
        label: "Delay",
        field: "delay",
        read: |stub| &stub.delay,
        choices: &["0s", "200ms", "2s"],
    },
];

#[component]
pub fn Stubs(live: Live) -> impl IntoView {
    let ids = live
        .summary(|summary| summary.stubs.iter().map(|stub| stub.id.clone()).collect::<Vec<_>>());
    view! {
        <section class="panel" aria-label="Stubs">
            <header>
                <h2>"Stubs"</h2>
                <p>"Real processes to break on purpose. A new one joins pool default and gets its traffic."</p>
                <button
                    class="primary"
                    disabled=move || !live.is_live()
                    on:click=move |_| live.call("POST", "/api/stubs".to_owned(), json!({}))
                >
                    "Spawn a stub"
                </button>
            </header>
            <ul class="stubs">
                <For each=move || ids.get() key=Clone::clone let:id>
                    <StubCard live id />
                </For>
            </ul>
        </section>
    }
    .into_any()
}

#[component]
fn StubCard(live: Live, id: String) -> impl IntoView {
    let (name, kill_label) = (id.clone(), format!("Kill {id}"));
    let path = StoredValue::new(format!("/api/stubs/{id}"));
    let stub =
        live.summary(move |summary| summary.stubs.iter().find(|stub| stub.id == id).cloned());
    let process = move || {
        stub.get()
            .map(|stub| format!("{} · pid {}", stub.url.trim_start_matches("http://"), stub.pid))
    };
    view! {
        <li data-stub=name.clone()>
            <header>
                <div>
                    <h3>{name.clone()}</h3>
                    <span class="detail">{process}</span>
                </div>
                <button
                    class="danger"
                    aria-label=kill_label
                    disabled=move || !live.is_live()
                    on:click=move |_| live.call("DELETE", path.get_value(), json!({}))
                >
                    "Kill"
                </button>
            </header>
            {SETTINGS.map(|setting| view! { <Switch live stub path setting /> }).collect_view()}
        </li>
    }
    .into_any()
}

#[component]
fn Switch(
    live: Live,
    stub: Memo<Option<Stub>>,
    path: StoredValue<String>,
    setting: Setting,
) -> impl IntoView {
    let Setting { label, field, read, choices } = setting;
    let current = Memo::new(move |_| stub.read().as_ref().map(|stub| read(stub).to_owned()));
    // A value set with stubctl joins those on offer.
    let values = move || {
        let other = current.get().filter(|value| !choices.contains(&value.as_str()));
        choices.iter().map(|&choice| choice.to_owned()).chain(other).collect::<Vec<_>>()
    };
    let button = move |value: String| {
        let (text, chosen) = (value.clone(), value.clone());
        let is_fault = choices.first() != Some(&value.as_str());
        view! {
            <button
                class:fault=is_fault
                aria-pressed=move || (current.read().as_ref() == Some(&value)).to_string()
                disabled=move || !live.is_live()
                on:click=move |_| live.call("PATCH", path.get_value(), json!({field: chosen}))
            >
                {text}
            </button>
        }
    };
    view! {
        <div class="switch" role="group" aria-label=label>
            <span aria-hidden="true">{label}</span>
            <div><For each=values key=Clone::clone children=button /></div>
        </div>
    }
    .into_any()
}
