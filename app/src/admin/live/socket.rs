//! `/ws`: a snapshot, then changes. A dashboard names its page, and says when it goes to another.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension,
    extract::{
        State,
        ws::{Message, WebSocket, WebSocketUpgrade, rejection::WebSocketUpgradeRejection},
    },
    http::StatusCode,
    response::Response,
};
use lb_core::model::Switch;
use serde::Deserialize;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{feed::Feed, frame::Frame, page_data, stream::Stream};
use crate::{
    admin::{
        access::Pass,
        input::{Query, event_number},
        problem::Problem,
        process::Phase,
    },
    dashboard::data::{Board, Place},
};

const MOST_VIEWERS: usize = 256;
/// A viewer that takes nothing for this long is dropped.
const SEND_WITHIN: Duration = Duration::from_secs(30);
/// Viewers send nothing but an address.
const LARGEST_MESSAGE: usize = 8192;
/// The least time between two messages, however fast a viewer asks.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wish {
    page: Option<String>,
    /// The `seq` of the last event that a script has seen.
    after: Option<String>,
    events_only: Option<Switch>,
}

enum Viewer {
    Script(Stream),
    Page { place: Place, shown: Option<Box<Board>> },
}

pub async fn open(
    State(feed): State<Arc<Feed>>,
    Extension(pass): Extension<Pass>,
    Query(wish): Query<Wish>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Problem> {
    let upgrade = upgrade.map_err(|_| Problem::bad_request("open /ws with a WebSocket client"))?;
    if feed.viewers() >= MOST_VIEWERS {
        let advice =
            format!("{MOST_VIEWERS} viewers are connected, which is the limit; close some");
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, advice));
    }
    let viewer = match wish.page {
        Some(address) => Viewer::Page { place: Place::parse(&address), shown: None },
        None => Viewer::Script(Stream::new(
            event_number(wish.after)?,
            wish.events_only == Some(Switch(true)),
        )),
    };
    let frames = feed.frames.subscribe();
    Ok(upgrade
        .read_buffer_size(LARGEST_MESSAGE)
        .max_frame_size(LARGEST_MESSAGE)
        .max_message_size(LARGEST_MESSAGE)
        .on_upgrade(async move |socket| {
            serve(&feed, &pass, socket, viewer, frames).await.unwrap_or_default()
        }))
}

/// Returns when the viewer is gone, may look no longer, or has a new process to turn to.
async fn serve(
    feed: &Feed,
    pass: &Pass,
    mut socket: WebSocket,
    mut viewer: Viewer,
    mut frames: watch::Receiver<Arc<Frame>>,
) -> Option<()> {
    let mut frame = feed.fresh_frame().await;
    // Any frame so far is older than that.
    frames.mark_unchanged();
    while feed.admin.access.still_honours(pass) && feed.admin.process.phase() != Phase::Replaced {
        let text = viewer.next(feed, pass, &frame).await.ok()?;
        timeout(SEND_WITHIN, socket.send(Message::text(text))).await.ok()?.ok()?;
        sleep(PAUSE).await;
        tokio::select! {
            received = socket.recv() => {
                if let (Message::Text(address), Viewer::Page { place, .. }) = (received?.ok()?, &mut viewer) {
                    *place = Place::parse(&address);
                }
            }
            changed = frames.changed() => {
                changed.ok()?;
                frame = frames.borrow_and_update().clone();
            }
        }
    }
    timeout(SEND_WITHIN, socket.send(Message::Close(None))).await.ok()?.ok()
}

impl Viewer {
    async fn next(
        &mut self,
        feed: &Feed,
        pass: &Pass,
        frame: &Arc<Frame>,
    ) -> serde_json::Result<String> {
        match self {
            Self::Script(stream) => stream.next(&feed.admin, frame),
            Self::Page { place, shown } => {
                let board = page_data::board(feed, frame, place, pass).await;
                let changes = board.changes_since(shown.as_deref());
                *shown = Some(Box::new(board));
                serde_json::to_string(&changes)
            }
        }
    }
}
