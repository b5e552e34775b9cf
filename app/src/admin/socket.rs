//! `/ws`: a snapshot, then changes.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::ws::{self, WebSocket, WebSocketUpgrade, rejection::WebSocketUpgradeRejection},
    http::StatusCode,
    response::Response,
};
use tokio::{sync::watch, time::timeout};

use super::{Admin, Shared, problem::Problem};
use crate::dashboard::overview::{Message, Overview};

const MOST_VIEWERS: usize = 256;
/// A viewer that takes nothing for this long is dropped.
const SEND_WITHIN: Duration = Duration::from_secs(30);
/// Viewers have nothing to say.
const LARGEST_MESSAGE: usize = 1024;

pub async fn open(
    admin: Shared,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Problem> {
    let upgrade = upgrade.map_err(|_| Problem::bad_request("open /ws with a WebSocket client"))?;
    if admin.feed.viewers() >= MOST_VIEWERS {
        let advice = format!("{MOST_VIEWERS} dashboards are open, which is the limit; close some");
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, advice));
    }
    let frames = admin.feed.subscribe();
    Ok(upgrade
        .read_buffer_size(LARGEST_MESSAGE)
        .max_frame_size(LARGEST_MESSAGE)
        .max_message_size(LARGEST_MESSAGE)
        .on_upgrade(async move |socket| serve(&admin, socket, frames).await.unwrap_or_default()))
}

/// Returns when the viewer is gone.
async fn serve(
    admin: &Admin,
    mut socket: WebSocket,
    mut frames: watch::Receiver<Arc<Overview>>,
) -> Option<()> {
    let mut shown = Arc::new(admin.fresh_overview().await);
    // Any frame so far is older than the snapshot.
    frames.mark_unchanged();
    send(&mut socket, Message::Snapshot(Overview::clone(&shown))).await?;
    loop {
        tokio::select! {
            received = socket.recv() => drop(received?.ok()?),
            changed = frames.changed() => {
                changed.ok()?;
                let next = frames.borrow_and_update().clone();
                send(&mut socket, next.changes_since(&shown)).await?;
                shown = next;
            }
        }
    }
}

async fn send(socket: &mut WebSocket, message: Message) -> Option<()> {
    let text = serde_json::to_string(&message).ok()?;
    timeout(SEND_WITHIN, socket.send(ws::Message::text(text))).await.ok()?.ok()
}
