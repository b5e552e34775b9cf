//! The `steelyard` program: its command line, admin API and dashboard.
//!
//! It is compiled twice: with `ssr` as the server, and with `hydrate` as the dashboard's browser
//! half, which `build.rs` embeds in the server.

#![recursion_limit = "256"]

#[cfg(feature = "ssr")]
mod admin;
#[cfg(feature = "ssr")]
pub mod cli;
pub mod dashboard;

#[cfg(feature = "hydrate")]
#[wasm_bindgen::prelude::wasm_bindgen]
pub fn hydrate() {
    console_error_panic_hook::set_once();
    leptos::mount::hydrate_body(dashboard::Dashboard);
}
