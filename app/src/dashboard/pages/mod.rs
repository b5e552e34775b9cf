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

use super::{data::Screen, live::Live};

pub fn page(live: Live, screen: Screen) -> AnyView {
    match screen {
        Screen::Overview => overview::page(live),
        Screen::Pools => pools::page(live),
        Screen::Pool(name) => pool::page(live, name),
        Screen::Server(id) => server::page(live, id),
        Screen::Nodes => nodes::page(live),
        Screen::Requests => requests::page(live),
        Screen::Events => events::page(live),
        Screen::Lab => lab::page(live),
    }
}
