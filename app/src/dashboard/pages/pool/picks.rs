//! "Why this server?": recent real picks, and the reasons for one of them.

use std::time::Duration;

use lb_core::model::{SampledPick, Timestamp};
use leptos::prelude::*;

use crate::dashboard::{
    live::Live,
    widgets::{
        controls::local_button, empty, explanation::explanation, list, live_view, note, panel, time,
    },
};

/// If the list changed faster than this, nobody could read it.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(1500);

pub fn picks(live: Live) -> AnyView {
    // While a pick is selected, the list does not update.
    let chosen = RwSignal::new(None::<usize>);
    let listed = Memo::new(move |old: Option<&(Timestamp, Vec<SampledPick>)>| {
        let (now, picks, is_held) = (live.now.get(), live.picks.read(), chosen.read().is_some());
        match old {
            Some(old) if is_held || old.1 == *picks || now.since(old.0) < MIN_REFRESH_INTERVAL => {
                old.clone()
            }
            _ => (now, picks.clone()),
        }
    });
    let body = live_view(move || {
        let (picks, shown) = (&listed.read().1, chosen.get().unwrap_or(0));
        let Some(pick) = picks.get(shown) else {
            return empty("No request has reached this pool yet.");
        };
        let entry = |(index, pick): (usize, &SampledPick)| {
            let server = pick.explanation.chosen.as_deref().unwrap_or("no server").to_owned();
            view! {
                <li>
                    <button
                        aria-pressed=if index == shown { "true" } else { "false" }
                        on:click=move |_| chosen.set(Some(index))
                    >
                        {time(live, pick.at)}
                        <b>{server}</b>
                        <em hidden=pick.attempt == 1>"retry"</em>
                    </button>
                </li>
            }
            .into_any()
        };
        let limits =
            if pick.exhausted { " · limits set aside, since no server was free" } else { "" };
        view! {
            <div class="picks">
                <ol>{list(picks.iter().enumerate().map(entry))}</ol>
                <div tabindex="0" role="group" aria-label="Reasons">
                    {note(
                        format!("{} · attempt {}{limits}", pick.explanation.strategy, pick.attempt),
                    )}
                    {explanation(&pick.explanation)}
                </div>
            </div>
        }
        .into_any()
    });
    let hold = local_button(
        move || if chosen.read().is_some() { "Follow" } else { "Hold" },
        move || chosen.set(chosen.get().xor(Some(0)).filter(|_| !listed.read().1.is_empty())),
    );
    panel(
        "Why this server?",
        view! {
            {note("A sample of real requests")}
            {hold}
        }
        .into_any(),
        body,
    )
}
