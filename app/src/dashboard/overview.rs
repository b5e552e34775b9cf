//! All that the dashboard shows, and the messages on `/ws` that keep a copy of it current.

use std::collections::HashMap;

use lb_core::model::{Event, PoolView, ServerId, ServerView, Timestamp, Traffic};
use serde::{Deserialize, Serialize};

/// How many of the latest events an overview holds.
pub const EVENTS_SHOWN: usize = 12;
/// The seconds over which rates are averaged.
pub const RATE_WINDOW: usize = 5;
/// The seconds of traffic that the chart shows.
pub const HISTORY: usize = 60;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Overview {
    #[serde(flatten)]
    pub summary: Summary,
    /// By pool, then in the order of joining.
    pub servers: Vec<Server>,
}

/// Everything but the servers. It is small, so it is sent whole with every change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub now: Timestamp,
    pub proxy_url: String,
    pub admin_url: String,
    pub traffic: Traffic,
    /// One for each second, oldest first.
    pub history: Vec<Second>,
    pub pools: Vec<PoolView>,
    pub stubs: Vec<Stub>,
    pub events: Vec<Event>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Second {
    pub requests: u64,
    pub errors: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Server {
    #[serde(flatten)]
    pub view: ServerView,
    /// Requests in the last [`RATE_WINDOW`] seconds.
    pub recent_requests: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stub {
    pub id: String,
    pub url: String,
    pub pid: u32,
    pub health: String,
    pub status: String,
    pub delay: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Message {
    Snapshot(Overview),
    Changes {
        #[serde(flatten)]
        summary: Summary,
        /// The servers that are new or different.
        servers: Vec<Server>,
        /// Every server's id, if any has come, gone or moved.
        order: Option<Vec<ServerId>>,
    },
}

impl Overview {
    /// The message that turns `earlier` into this overview.
    pub fn changes_since(&self, earlier: &Self) -> Message {
        let known: HashMap<_, _> = earlier.servers.iter().map(|s| (&s.view.id, s)).collect();
        let changed = self.servers.iter().filter(|s| known.get(&s.view.id) != Some(s));
        Message::Changes {
            summary: self.summary.clone(),
            servers: changed.cloned().collect(),
            order: (!self.ids().eq(earlier.ids())).then(|| self.ids().cloned().collect()),
        }
    }

    pub fn apply(&mut self, message: Message) {
        match message {
            Message::Snapshot(overview) => *self = overview,
            Message::Changes { summary, servers, order } => {
                let order = order.unwrap_or_else(|| self.ids().cloned().collect());
                let all = self.servers.drain(..).chain(servers);
                let mut latest: HashMap<_, _> = all.map(|s| (s.view.id.clone(), s)).collect();
                self.servers = order.iter().filter_map(|id| latest.remove(id)).collect();
                self.summary = summary;
            }
        }
    }

    fn ids(&self) -> impl Iterator<Item = &ServerId> {
        self.servers.iter().map(|server| &server.view.id)
    }
}
