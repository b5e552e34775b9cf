//! The page for a pool or a server that does not exist.

use leptos::prelude::*;

use crate::dashboard::{
    data::Page,
    widgets::{heading, link, nothing},
};

pub fn not_found(kind: &str, name: &str) -> AnyView {
    view! {
        {heading(name, nothing())}
        <p class="panel empty">
            {format!("There is no such {kind}. It may have been removed. ")}
            {link(Page::Pools.path(), "See the pools")}
        </p>
    }
    .into_any()
}
