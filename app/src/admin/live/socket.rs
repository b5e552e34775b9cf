//! `/ws` sends a snapshot, and then changes. A dashboard names its page when it connects, and sends
//! the new address whenever it navigates.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension,
    extract::{
        State,
        ws::{
            CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code,
            rejection::WebSocketUpgradeRejection,
        },
    },
    http::StatusCode,
    response::Response,
};
use lb_core::{metrics::Limit, model::Switch, net::descriptors};
use serde::Deserialize;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{feed::Feed, frame::Frame, page_data, stream::Stream};
use crate::{
    admin::{
        access::Principal,
        input::{Query, event_number},
        problem::Problem,
        process::Phase,
    },
    dashboard::data::{Location, PageData},
};

const MAX_VIEWERS: usize = 256;
/// A viewer that reads nothing for this long is disconnected.
const SEND_TIMEOUT: Duration = Duration::from_secs(30);
/// This much of each viewer's buffer is outside the budget of all viewers.
const UNCOUNTED_BYTES: usize = 256 * 1024;
/// Viewers send only a page's address.
const MAX_MESSAGE_BYTES: usize = 8192;
/// The minimum time between two messages, however fast a viewer navigates.
const MIN_MESSAGE_GAP: Duration = Duration::from_millis(20);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SocketQuery {
    page: Option<String>,
    /// The `seq` of the last event that a script has seen.
    after: Option<String>,
    events_only: Option<Switch>,
}

enum Viewer {
    Script(Stream),
    Page { location: Location, shown: Option<Box<PageData>> },
}

pub async fn open(
    State(feed): State<Arc<Feed>>,
    Extension(principal): Extension<Principal>,
    Query(query): Query<SocketQuery>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Problem> {
    let upgrade = upgrade.map_err(|_| Problem::bad_request("open /ws with a WebSocket client"))?;
    // Viewers stay for hours, so they must leave connections for probes and registrations.
    let max_viewers = MAX_VIEWERS.min(descriptors::max_admin_connections() / 2);
    if feed.viewers() >= max_viewers {
        Limit::Viewers.reached();
        let advice = format!("{max_viewers} viewers are connected, which is the limit; close some");
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, advice));
    }
    let viewer = match query.page {
        Some(address) => Viewer::Page { location: Location::parse(&address), shown: None },
        None => Viewer::Script(Stream::new(
            event_number(query.after)?,
            query.events_only == Some(Switch(true)),
        )),
    };
    let frames = feed.frames.subscribe();
    Ok(upgrade
        .read_buffer_size(MAX_MESSAGE_BYTES)
        .max_frame_size(MAX_MESSAGE_BYTES)
        .max_message_size(MAX_MESSAGE_BYTES)
        .on_upgrade(async move |socket| {
            serve(&feed, &principal, socket, viewer, frames).await.unwrap_or_default()
        }))
}

/// Returns when the viewer disconnects or loses access, or when a new process takes over.
async fn serve(
    feed: &Feed,
    principal: &Principal,
    mut socket: WebSocket,
    mut viewer: Viewer,
    mut frames: watch::Receiver<Arc<Frame>>,
) -> Option<()> {
    let mut frame = feed.fresh_frame().await;
    // Every frame published so far is older than the fresh frame.
    frames.mark_unchanged();
    let (mut buffer, mut farewell) = (feed.buffer_budget.try_acquire_many(0).ok()?, None);
    while feed.admin.access.is_still_valid(principal)
        && feed.admin.process.phase() != Phase::Replaced
    {
        let text = viewer.next(feed, principal, &frame).await.ok()?;
        // Smaller messages are bounded by the number of viewers, so a dashboard always connects.
        let growth = text.len().saturating_sub(UNCOUNTED_BYTES + buffer.num_permits());
        let Ok(more) = feed.buffer_budget.try_acquire_many(growth.try_into().ok()?) else {
            Limit::Viewers.reached();
            let reason = "too many viewers of every server; close some".into();
            farewell = Some(CloseFrame { code: close_code::AGAIN, reason });
            break;
        };
        buffer.merge(more);
        timeout(SEND_TIMEOUT, socket.send(Message::text(text))).await.ok()?.ok()?;
        sleep(MIN_MESSAGE_GAP).await;
        tokio::select! {
            received = socket.recv() => {
                if let (Message::Text(address), Viewer::Page { location, .. }) = (received?.ok()?, &mut viewer) {
                    *location = Location::parse(&address);
                }
            }
            changed = frames.changed() => {
                changed.ok()?;
                frame = frames.borrow_and_update().clone();
            }
        }
    }
    timeout(SEND_TIMEOUT, socket.send(Message::Close(farewell))).await.ok()?.ok()
}

impl Viewer {
    async fn next(
        &mut self,
        feed: &Feed,
        principal: &Principal,
        frame: &Arc<Frame>,
    ) -> serde_json::Result<String> {
        match self {
            Self::Script(stream) => stream.next(&feed.admin, frame),
            Self::Page { location, shown } => {
                let data = page_data::build(feed, frame, location, principal).await;
                let changes = data.changes_since(shown.as_deref());
                *shown = Some(Box::new(data));
                serde_json::to_string(&changes)
            }
        }
    }
}
