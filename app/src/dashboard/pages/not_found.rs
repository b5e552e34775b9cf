//! The page for a pool or a server that does not exist.

use leptos::prelude::*;

use crate::dashboard::{
    data::Screen,
    widgets::{heading, link, nothing},
};

pub fn not_found(kind: &str, name: &str) -> AnyView {
    view! {
        {heading(name, nothing())}
        <p class="panel empty">
            {format!("There is no such {kind}. It may have been removed. ")}
            {link(Screen::Pools.path(), "See the pools")}
        </p>
    }
    .into_any()
}
