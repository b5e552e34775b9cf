//! `/events`: changes of state, and operators' edits.

use leptos::prelude::*;

use crate::dashboard::{
    live::Live,
    widgets::{
        controls::{choices, filter, pager},
        events::events,
        heading,
    },
};

pub fn page(live: Live) -> AnyView {
    let tools = view! {
        {choices(live, &[("All", ""), ("Trouble", "trouble"), ("Edits", "edits")])}
        {filter(live, "Filter by server, pool or words")}
    };
    view! {
        {heading("Events", tools.into_any())}
        <div class="panel">
            {events(live, "No event passes the filter.")}{pager(live, live.events)}
        </div>
    }
    .into_any()
}
