//! One module for each page.

mod events;
mod flow;
mod lab;
mod nodes;
mod not_found;
mod overview;
mod pool;
mod pools;
mod requests;
mod server;

use leptos::prelude::*;

use super::{data::Page, live::Live};

pub fn page(live: Live, page: Page) -> AnyView {
    match page {
        Page::Overview => overview::page(live),
        Page::Pools => pools::page(live),
        Page::Pool(name) => pool::page(live, name),
        Page::Server(id) => server::page(live, id),
        Page::Nodes => nodes::page(live),
        Page::Requests => requests::page(live),
        Page::Events => events::page(live),
        Page::Lab => lab::page(live),
    }
}
