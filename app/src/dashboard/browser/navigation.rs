//! Client-side navigation. The new address is sent over the WebSocket, and the page changes when
//! its data arrives.

use leptos::{ev, prelude::*};
use wasm_bindgen::{JsCast, JsValue};
use web_sys::{Element, HtmlElement, MouseEvent};

use super::{address::address, socket};
use crate::dashboard::live::Live;

pub fn intercept_links(live: Live) {
    // Both listeners stay for as long as the page is open.
    let _ = window_event_listener(ev::popstate, |_| socket::send_address());
    let _ = window_event_listener(ev::click, move |click| {
        if let Some(href) = untrack(|| live.is_live()).then(|| plain_link(&click)).flatten() {
            click.prevent_default();
            if href != address() {
                let _ = window().history().and_then(|history| {
                    history.push_state_with_url(&JsValue::NULL, "", Some(&href))
                });
                socket::send_address();
            }
        }
    });
}

/// The target of a click on a local link, unless the click asks for a new tab.
fn plain_link(click: &MouseEvent) -> Option<String> {
    let is_plain = click.button() == 0
        && !(click.ctrl_key() || click.meta_key() || click.shift_key() || click.alt_key());
    let target: Element = click.target().filter(|_| is_plain)?.dyn_into().ok()?;
    target.closest("a[href^='/']").ok()??.get_attribute("href")
}

/// Navigates to `href` without adding a history entry.
pub fn replace(href: &str) {
    let _ = window()
        .history()
        .and_then(|history| history.replace_state_with_url(&JsValue::NULL, "", Some(href)));
    socket::send_address();
}

/// Moves the focus and the scroll position to the top, as a page load would.
pub fn focus_main() {
    if let Some(main) =
        document().get_element_by_id("main").and_then(|main| main.dyn_into::<HtmlElement>().ok())
    {
        let _ = main.focus();
    }
    window().scroll_to_with_x_and_y(0.0, 0.0);
}
