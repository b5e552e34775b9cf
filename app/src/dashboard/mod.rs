//! The dashboard is rendered on the server with current data, hydrated in the browser, and then
//! updated over `/ws`.
//!
//! The server builds the [`data::PageData`] for the viewer's page, and `pages` draws it. The code
//! that uses browser APIs is in `browser`. That code runs only from effects and event handlers, so
//! it never runs on the server.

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
