//! The code that uses browser APIs: fetch, the WebSocket, history and cookies.

mod address;
mod api;
mod navigation;
mod socket;

use std::time::Duration;

pub use api::{act, form_body};
use leptos::prelude::*;
pub use navigation::{focus_main, replace};
use web_sys::js_sys::{Date, Reflect};

use super::live::Live;

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

pub fn start(live: Live) {
    live.zone.set(Some(-Date::new_0().get_timezone_offset() as i64));
    navigation::intercept_links(live);
    socket::keep_open(live);
    set_interval(move || live.sweep(), SWEEP_INTERVAL);
}

/// Switches between the light and dark themes. A cookie lets the server render the next page in the
/// chosen theme.
pub fn switch_theme() {
    let Some(root) = document().document_element() else { return };
    let system_is_dark = || {
        window()
            .match_media("(prefers-color-scheme: dark)")
            .ok()
            .flatten()
            .is_some_and(|query| query.matches())
    };
    let is_dark =
        root.get_attribute("data-theme").map_or_else(system_is_dark, |theme| theme == "dark");
    let theme = if is_dark { "light" } else { "dark" };
    let _ = root.set_attribute("data-theme", theme);
    // If the new theme is the system's, delete the cookie, so that the page follows the system
    // again.
    let age = if is_dark == system_is_dark() { 31_536_000 } else { 0 };
    let cookie = format!("steelyard_theme={theme}; Path=/; Max-Age={age}; SameSite=Strict");
    let _ = Reflect::set(&document(), &"cookie".into(), &cookie.into());
}
