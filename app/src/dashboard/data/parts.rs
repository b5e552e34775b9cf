//! The types of the fields in a page's data.

use lb_core::model::{PoolView, ServerState, ServerView, Skip, Weight};
use serde::{Deserialize, Serialize};

use super::TrafficStats;

/// Facts about the balancer and the viewer that seldom change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setup {
    /// The version of the dashboard's files. A page that receives another version reloads itself.
    pub version: String,
    pub proxy_url: String,
    pub admin_url: String,
    pub needs_token: bool,
    pub has_lab: bool,
    /// True if the database can be shared by several nodes.
    pub has_nodes: bool,
    pub is_signed_in: bool,
    pub is_read_only: bool,
}

/// A severity, which decides the colour and the mark shown. The worst sorts first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tone {
    Bad,
    Warn,
    Good,
    Busy,
    #[default]
    Quiet,
}

impl Tone {
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Bad => "bad",
            Self::Warn => "warn",
            Self::Good => "good",
            Self::Busy => "busy",
            Self::Quiet => "quiet",
        }
    }

    pub const fn of(state: ServerState) -> Self {
        match state {
            ServerState::Pending => Self::Quiet,
            ServerState::Healthy => Self::Good,
            ServerState::Unhealthy => Self::Warn,
            ServerState::Draining => Self::Busy,
            ServerState::Evicted => Self::Bad,
        }
    }
}

/// A one-sentence summary of the balancer's health.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub tone: Tone,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Paged<T> {
    pub rows: Vec<T>,
    /// How many rows come before these.
    pub skipped: usize,
    /// How many rows pass the filter.
    pub total: usize,
}

pub const PAGE_SIZE: usize = 50;

impl<T> Default for Paged<T> {
    fn default() -> Self {
        Self { rows: Vec::new(), skipped: 0, total: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerRow {
    pub view: ServerView,
    pub figures: TrafficStats,
    /// The share of its pool's requests that the server should get, if that can be known.
    pub due: Option<f64>,
    /// The share that the server actually gets, if the pool has any requests.
    pub share: Option<f64>,
    /// The server's problem, if it has one.
    pub trouble: Option<Diagnosis>,
    /// Whether the server gets requests although it times out, because no server is healthy.
    pub is_slow_in_use: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnosis {
    /// A word or two, such as "slow".
    pub kind: String,
    /// What follows the server's id in a sentence.
    pub text: String,
}

impl ServerRow {
    /// The server's state. For a healthy server that has a problem, the kind of problem instead.
    pub fn status(&self) -> (Tone, &str) {
        match (&self.trouble, self.view.state) {
            (Some(trouble), ServerState::Healthy) => (Tone::Warn, &trouble.kind),
            (Some(_), ServerState::Pending) => (Tone::Warn, "pending"),
            (_, state) => (Tone::of(state), state.as_str()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolRow {
    pub view: PoolView,
    pub tone: Tone,
    /// The combined traffic of the pool's servers.
    pub figures: TrafficStats,
}

/// A pool in the flow graph, with its servers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowBranch {
    pub pool: FlowNode,
    pub servers: Vec<FlowNode>,
}

/// A server or a pool, or a group of them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowNode {
    pub label: String,
    pub note: String,
    pub href: String,
    pub tone: Tone,
    pub requests: u32,
    pub failures: u32,
}

/// A server, as the strategy simulation needs it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: String,
    pub weight: Weight,
    pub backup: bool,
    /// Why selection skips the server, if it does.
    pub objection: Option<Skip>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StubCard {
    pub id: String,
    pub url: String,
    pub pid: u32,
    pub requests: u64,
    /// Each setting's name in the API, and its value.
    pub settings: Vec<(String, String)>,
    /// A short description of the settings.
    pub behaviour: String,
    /// The stub's entry in this balancer's registry, if it has one.
    pub listing: Option<StubRegistration>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StubRegistration {
    pub id: String,
    pub pool: String,
    pub tone: Tone,
    /// The text of [`ServerRow::status`].
    pub standing: String,
}

/// A load or a drill, under way or over.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunProgress {
    pub is_running: bool,
    pub verdict: Verdict,
    pub done: u64,
    pub planned: u64,
    pub facts: Vec<(String, String)>,
    /// Replies by server.
    pub bars: Vec<(String, u64)>,
    /// Each step's tone, description and result.
    pub steps: Vec<(Tone, String, String)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DrillScript {
    pub name: String,
    pub about: String,
    pub yaml: String,
}
