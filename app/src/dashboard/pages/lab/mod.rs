//! `/lab`: stubs, traffic and drills.

mod runs;
mod stubs;

use leptos::{html, prelude::*};
pub use stubs::stub_cards;

use crate::dashboard::{
    action::Action,
    data::Page,
    live::Live,
    widgets::{
        controls::{field, resetting_form},
        empty, heading, link, list, live_view, note, panel, text, time, when,
    },
};

pub fn page(live: Live) -> AnyView {
    let is_on = move || live.setup.read().has_lab;
    view! {
        {heading("Lab", note("Break things on purpose, and watch what the balancer does"))}
        {when(is_on, move || lab(live))}
        <p class="panel empty" hidden=is_on>
            "The lab is off, since the config file says stubs: false."
        </p>
    }
    .into_any()
}

fn lab(live: Live) -> AnyView {
    let fields = vec![
        field("Id", "id", "next free"),
        field("Pool", "pool", "default"),
        field("Weight", "weight", "1"),
    ];
    let stubs = view! {
        {resetting_form(live, "Spawn a stub", Action::new("POST", "/api/stubs"), fields)}
        {stub_cards(live)}
        {when(
            move || live.stubs.read().is_empty(),
            || empty("No stub is running. A stub is a small real server whose replies you choose."),
        )}
    };
    let logged = live.query("logs");
    view! {
        {panel(
            "Stubs",
            live_view(move || note(format!("{} running", live.stubs.read().len()))),
            stubs.into_any(),
        )}
        {when(move || !logged.read().is_empty(), move || log(live, logged))}
        <div class="columns even">{runs::load(live)}{runs::drill(live)}</div>
    }
    .into_any()
}

fn log(live: Live, stub: Memo<String>) -> AnyView {
    let lines = live_view(move || {
        list(live.log.read().iter().map(|(at, content)| {
            view! { <li>{time(live, *at)}<span>{content.clone()}</span></li> }.into_any()
        }))
    });
    // Focus the log, because it may open far below the card that was clicked.
    let frame = NodeRef::<html::Ol>::new();
    Effect::new(move || {
        stub.track();
        frame.get().map(|frame| frame.focus());
    });
    let about = move || {
        let is_running = live.stubs.read().iter().any(|card| card.id == *stub.read());
        stub.get()
            + if is_running {
                ", newest first"
            } else {
                " is not running, and its log has gone with it"
            }
    };
    let tools = view! {
        <p class="note">{text(about)}</p>
        {link(Page::Lab.path(), "Close")}
    };
    panel(
        "Log",
        tools.into_any(),
        view! {
            <ol class="log" tabindex="0" aria-label="Lines" node_ref=frame>
                {lines}
            </ol>
        }
        .into_any(),
    )
}
