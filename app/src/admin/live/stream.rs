//! `/ws` for scripts: every server, and then what changes.

use std::{collections::HashMap, sync::Arc};

use lb_core::model::{Event, PoolView, ServerId, ServerView, Timestamp, Traffic};
use serde::Serialize;
use serde_json::json;
use stub_sdk::StubInfo;

use super::frame::Frame;
use crate::admin::state::Admin;

const EVENTS_IN_SNAPSHOT: u64 = 12;

#[derive(Serialize)]
struct Message<'a> {
    r#type: &'static str,
    now: Timestamp,
    traffic: Traffic,
    pools: Vec<&'a PoolView>,
    stubs: &'a [StubInfo],
    /// The servers that are new or have changed.
    servers: Vec<&'a ServerView>,
    removed: Vec<&'a ServerId>,
    /// The events since the last message.
    events: &'a [Event],
}

/// Remembers what has been sent to one script.
pub struct Stream {
    frame: Option<Arc<Frame>>,
    last_event: Option<u64>,
    events_only: bool,
}

impl Stream {
    pub fn new(last_event: Option<u64>, events_only: bool) -> Self {
        Self { frame: None, last_event, events_only }
    }

    pub fn next(&mut self, admin: &Admin, frame: &Arc<Frame>) -> serde_json::Result<String> {
        let latest = *admin.registry.subscribe().borrow();
        // A sequence number above the latest must come from another database.
        let seen = self.last_event.filter(|&seen| seen <= latest);
        let seen =
            *self.last_event.insert(seen.unwrap_or(latest.saturating_sub(EVENTS_IN_SNAPSHOT)));
        let events = admin.registry.events_after(seen);
        self.last_event = events.last().map(|event| event.seq).or(self.last_event);
        if self.events_only {
            return serde_json::to_string(&json!({"type": "events", "events": events}));
        }
        let earlier = self.frame.replace(frame.clone());
        let mut known: HashMap<_, _> = earlier
            .iter()
            .flat_map(|frame| frame.servers())
            .map(|row| (&row.view.id, &row.view))
            .collect();
        let servers = frame
            .servers()
            .map(|row| &row.view)
            .filter(|view| known.remove(&view.id) != Some(view))
            .collect();
        serde_json::to_string(&Message {
            r#type: if earlier.is_some() { "changes" } else { "snapshot" },
            now: frame.now,
            traffic: admin.proxy.traffic(),
            pools: frame.pools.iter().map(|pool| &pool.row.view).collect(),
            stubs: &frame.stubs,
            servers,
            removed: known.into_keys().collect(),
            events: &events,
        })
    }
}
