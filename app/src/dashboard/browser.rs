//! The page's network calls.

use std::time::Duration;

use futures_util::StreamExt;
use gloo_net::{
    http::{Method, RequestBuilder},
    websocket::{self, futures::WebSocket},
};
use leptos::{prelude::*, task::spawn_local};
use serde_json::Value;

use super::live::{Link, Live};

const RECONNECT_AFTER: Duration = Duration::from_secs(1);

/// Applies the messages on `/ws`, and reconnects whenever they stop.
pub fn follow(live: Live) {
    spawn_local(async move {
        if let Some(mut socket) = open_socket() {
            while let Some(Ok(websocket::Message::Text(text))) = socket.next().await {
                let Ok(message) = serde_json::from_str(&text) else { break };
                live.overview.update(|overview| overview.apply(message));
                live.link.maybe_update(|link| std::mem::replace(link, Link::Live) != Link::Live);
            }
        }
        live.link.maybe_update(|link| std::mem::replace(link, Link::Lost) != Link::Lost);
        set_timeout(move || follow(live), RECONNECT_AFTER);
    });
}

fn open_socket() -> Option<WebSocket> {
    let origin = location().origin().ok()?;
    WebSocket::open(&format!("{}/ws", origin.replacen("http", "ws", 1))).ok()
}

pub fn call(live: Live, method: &'static str, path: String, body: Value) {
    spawn_local(async move {
        if let Err(message) = send(method, &path, &body).await {
            live.failure.set(Some(message));
        }
    });
}

async fn send(method: &str, path: &str, body: &Value) -> Result<(), String> {
    let unreachable = |_| "The balancer did not answer, so nothing may have changed.".to_owned();
    let method = method.parse::<Method>().map_err(|error| error.to_string())?;
    // In full, since fetch refuses a relative path on a page whose own URL holds a password.
    let url = format!("{}{path}", location().origin().unwrap_or_default());
    let request = RequestBuilder::new(&url).method(method).body(body.to_string());
    let response = request.map_err(unreachable)?.send().await.map_err(unreachable)?;
    if response.ok() {
        return Ok(());
    }
    let problem: Value =
        serde_json::from_str(&response.text().await.map_err(unreachable)?).unwrap_or_default();
    let status = || format!("The balancer answered with status {}.", response.status());
    Err(problem["detail"].as_str().map_or_else(status, str::to_owned))
}
