//! Compares two strategies on this pool's servers, one simulated request at a time.

use std::time::Duration;

use lb_core::model::StrategyName;
use leptos::prelude::*;

use crate::dashboard::{
    live::Live,
    replay::{NORMAL_STEPS, PICKS, SLOW_STEPS, SimulatedPick, replay},
    widgets::{
        bar_list,
        controls::{local_button, options},
        each, empty,
        explanation::explanation,
        list, live_view, note, panel,
    },
};

const PLAY_INTERVAL: Duration = Duration::from_millis(500);
const ORDER_SHOWN: usize = 32;
const SERVERS_SHOWN: usize = 12;
const NO_SERVER: &str = "(none)";

pub fn stepper(live: Live) -> AnyView {
    let (step, is_playing, slow) =
        (RwSignal::new(0_usize), RwSignal::new(false), RwSignal::new(NO_SERVER.to_owned()));
    let go_to = move |to: usize| {
        step.set(to.min(PICKS));
        if to >= PICKS {
            is_playing.set(false);
        }
    };
    Effect::new(move || {
        let timer = is_playing.get().then(|| {
            set_interval_with_handle(move || go_to(step.get_untracked() + 1), PLAY_INTERVAL).ok()
        });
        on_cleanup(move || timer.flatten().iter().for_each(IntervalHandle::clear));
    });
    let current = Memo::new(move |_| {
        live.pool
            .read()
            .as_ref()
            .and_then(|pool| pool.view.strategy.parse().ok())
            .unwrap_or_default()
    });
    let alternative = match current.get_untracked() {
        StrategyName::LeastConnections => StrategyName::RoundRobin,
        _ => StrategyName::LeastConnections,
    };
    let first_lane = move |strategy| lane(live, "First strategy", strategy, step, slow);
    let ids = Memo::new(move |_| {
        Vec::from_iter(
            live.roster.read().iter().take(SERVERS_SHOWN).map(|member| member.id.clone()),
        )
    });
    let body = view! {
        <div class="transport">
            {local_button(
                || "Reset",
                move || {
                    is_playing.set(false);
                    go_to(0)
                },
            )} {local_button(|| "Back", move || go_to(step.get().saturating_sub(1)))}
            {local_button(|| "Step", move || go_to(step.get() + 1))}
            {local_button(
                move || if is_playing.get() { "Pause" } else { "Play" },
                move || is_playing.set(!is_playing.get()),
            )}
            <input
                type="range"
                aria-label="Requests so far"
                min="0"
                max=PICKS
                value="0"
                prop:value=move || step.get().to_string()
                on:input=move |event| go_to(event_target_value(&event).parse().unwrap_or(0))
            /> <span class="number">{move || format!("{} of {PICKS}", step.get())}</span>
            <label class="inline">
                "Slow server"
                <select on:change=move |event| {
                    slow.set(event_target_value(&event))
                }>
                    {live_view(move || options(
                        [NO_SERVER].into_iter().chain(ids.read().iter().map(|id| &**id)),
                        &slow.get_untracked(),
                    ))}
                </select>
            </label>
        </div>
        <div class="lanes">
            {each(move || vec![current.get()], StrategyName::to_string, first_lane)}
            {lane(live, "Second strategy", alternative, step, slow)}
        </div>
    };
    let rules = format!(
        "Runs in this browser, and changes nothing. A request lasts {NORMAL_STEPS} steps, or {SLOW_STEPS} on the slow server"
    );
    panel("Step through", note(rules), body.into_any())
}

fn lane(
    live: Live,
    label: &'static str,
    first: StrategyName,
    step: RwSignal<usize>,
    slow: RwSignal<String>,
) -> AnyView {
    let strategy = RwSignal::new(first);
    let tuning = Memo::new(move |_| {
        live.pool.read().as_ref().map(|pool| pool.view.tuning.clone()).unwrap_or_default()
    });
    let picks = Memo::new(move |_| {
        replay(strategy.get(), &tuning.read(), &live.roster.read(), &slow.read())
    });
    let played = live_view(move || match step.get() {
        0 => empty("Press Step to send the first request."),
        step => picks_so_far(live, &picks.read()[..step]),
    });
    view! {
        <div class="lane" role="group" aria-label=label>
            <select
                aria-label=label
                on:change=move |event| {
                    strategy.set(event_target_value(&event).parse().unwrap_or_default())
                }
            >
                {options(StrategyName::BUILT_IN.iter().map(|name| name.as_str()), first.as_str())}
            </select>
            {played}
        </div>
    }
    .into_any()
}

fn picks_so_far(live: Live, picks: &[SimulatedPick]) -> AnyView {
    let members = live.roster.read();
    let chip = |pick: &SimulatedPick| {
        let (letter, colour) =
            pick.server.map_or(("–".to_owned(), 0), |server| (letter(server), server % 6 + 1));
        view! { <li data-colour=colour>{letter}</li> }.into_any()
    };
    let count = |server| picks.iter().filter(|pick| pick.server == Some(server)).count() as u64;
    let mut counts: Vec<_> = members
        .iter()
        .enumerate()
        .take(SERVERS_SHOWN)
        .map(|(index, member)| (format!("{} · {}", letter(index), member.id), count(index)))
        .collect();
    if members.len() > SERVERS_SHOWN {
        let rest = picks.iter().filter(|pick| pick.server >= Some(SERVERS_SHOWN)).count() as u64;
        counts.push((format!("{} others", members.len() - SERVERS_SHOWN), rest));
    }
    let last = picks.last().map(|SimulatedPick { key, why, .. }| {
        let key = key.as_ref().map(|key| format!(", with key {key}")).unwrap_or_default();
        view! {
            <h3>{format!("Request {}{key}", picks.len())}</h3>
            {explanation(why)}
        }
    });
    view! {
        <ol class="order" aria-label="Order of picks">
            {list(picks[picks.len().saturating_sub(ORDER_SHOWN)..].iter().map(chip))}
        </ol>
        {bar_list(&counts)}
        {last}
    }
    .into_any()
}

/// A to Z, and then numbers.
fn letter(server: usize) -> String {
    ('A'..='Z').nth(server).map_or_else(|| (server + 1).to_string(), String::from)
}
