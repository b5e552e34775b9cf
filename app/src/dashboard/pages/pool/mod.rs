//! `/pools/{name}`: its servers, and how its strategy chooses among them.

mod picks;
mod stepper;
mod table;

use lb_core::model::StrategyName;
use leptos::{ev::SubmitEvent, prelude::*};

use super::{not_found::not_found, pools::health};
use crate::dashboard::{
    action::Action,
    browser,
    live::Live,
    widgets::{controls::options, heading, live_view, nothing, when},
};

pub fn page(live: Live, name: String) -> AnyView {
    let (exists, absent) = (move || live.pool.read().is_some(), name.clone());
    view! {
        {when(exists, move || pool(live, &name))}
        {when(move || !exists(), move || not_found("pool", &absent))}
    }
    .into_any()
}

fn pool(live: Live, name: &str) -> AnyView {
    let health = live_view(move || live.pool.read().as_ref().map_or_else(nothing, health));
    let is_routed = move || live.pool.read().as_ref().is_none_or(|pool| pool.view.routed);
    view! {
        {heading(
            name,
            view! {
                {health}
                {strategy(live, name)}
            }
                .into_any(),
        )}
        <p class="notice" hidden=is_routed>
            "No route leads to this pool. Add one under “routes” in the config file, or with POST /api/routes."
        </p>
        {table::servers(live, name)}
        {picks::picks(live)}
        {stepper::stepper(live)}
    }
    .into_any()
}

/// A button applies the choice, because moving through a list with the keyboard fires a change at
/// each step.
fn strategy(live: Live, name: &str) -> AnyView {
    let current = Memo::new(move |_| {
        live.pool.read().as_ref().map(|pool| pool.view.strategy.clone()).unwrap_or_default()
    });
    let draft = RwSignal::new(None::<String>);
    Effect::new(move || {
        if draft.get() == Some(current.get()) {
            draft.set(None);
        }
    });
    let path = format!("/api/pools/{name}");
    let apply = move |event: SubmitEvent| {
        event.prevent_default();
        browser::act(
            live,
            Action::new("PATCH", &path)
                .field("strategy", &draft.get().unwrap_or_else(|| current.get())),
        );
    };
    let first = current.get_untracked();
    let mut names = Vec::from_iter(StrategyName::BUILT_IN.iter().map(|name| name.as_str()));
    if !names.contains(&&*first) {
        names.push(&first);
    }
    view! {
        <form class="inline" on:submit=apply>
            <label for="strategy">"Strategy"</label>
            <select
                id="strategy"
                prop:value=move || draft.get().unwrap_or_else(|| current.get())
                on:change=move |event| draft.set(Some(event_target_value(&event)))
            >
                {options(names, &first)}
            </select>
            <button class:solid=move || draft.read().is_some() disabled=move || !live.can_act()>
                "Apply"
            </button>
        </form>
    }
    .into_any()
}
