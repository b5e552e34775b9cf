//! The page's events, newest first.

use lb_core::model::{Event, EventKind};
use leptos::prelude::*;

use super::{each, empty, link, nothing, time, when};
use crate::dashboard::{
    data::{Page, Tone},
    live::Live,
};

pub fn events(live: Live, if_none: &'static str) -> AnyView {
    // The key includes the time, because without a database file `seq` starts again at a restart.
    let key = |event: &Event| format!("{} {}", event.seq, event.at.unix_millis());
    view! {
        <ol class="events">
            {each(move || live.events.read().rows.clone(), key, move |event| line(live, &event))}
        </ol>
        {when(move || live.events.read().rows.is_empty(), move || empty(if_none))}
    }
    .into_any()
}

fn line(live: Live, event: &Event) -> AnyView {
    let tone = match event.kind {
        EventKind::StateChanged { to, .. } => Tone::of(to),
        _ if event.kind.is_warning() => Tone::Warn,
        EventKind::BreakerClosed { .. } => Tone::Good,
        _ if event.kind.is_edit() => Tone::Busy,
        _ => Tone::Quiet,
    };
    let sentence = event.to_string();
    let named =
        event.kind.server().and_then(|id| Some((id.as_str(), sentence.strip_prefix(id.as_str())?)));
    let (subject, rest) = match named {
        Some((id, rest)) => (link(Page::Server(id.to_owned()).path(), id), rest),
        None => (nothing(), &*sentence),
    };
    view! {
        <li data-tone=tone
            .as_str()>{time(live, event.at)}<p class="marked">{subject}{rest.to_owned()}</p></li>
    }
    .into_any()
}
