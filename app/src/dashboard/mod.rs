//! The dashboard: rendered on the server with current data, hydrated, then kept live over `/ws`.
//!
//! The server builds a [`data::Board`] for the page that a viewer is on, and `pages` draw it. What
//! calls the browser is in `browser`. It runs only from effects and events, so never on the server.

mod action;
mod browser;
pub mod data;
pub mod format;
mod live;
mod pages;
mod replay;
mod shell;
mod widgets;

pub use shell::{Dashboard, emblem, title};
