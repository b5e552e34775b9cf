//! The dashboard: rendered on the server with current data, hydrated, then kept live over `/ws`.
//!
//! The server builds a [`data::PageData`] for the page that a viewer is on, and `pages` draw it. What
//! calls the browser is in `browser`. It runs only from effects and events, so never on the server.

mod action;
mod browser;
#[cfg(feature = "ssr")]
mod compat;
pub mod data;
pub mod format;
mod live;
mod pages;
mod replay;
mod shell;
mod widgets;

#[cfg(feature = "ssr")]
pub use compat::root::*;
pub use shell::{Dashboard, logo, title};
