//! Servers and pools as the API and the dashboard show them.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    ConfigDuration, Count, Labels, NodeName, PoolName, Quota, ServerId, ServerUrl, Timestamp,
    Tuning, Weight, WhenExhausted,
};

/// Where a server is in its life. Only a healthy one gets new requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum ServerState {
    Pending,
    Healthy,
    Unhealthy,
    Draining,
    Evicted,
}

impl ServerState {
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Healthy => "healthy",
            Self::Unhealthy => "unhealthy",
            Self::Draining => "draining",
            Self::Evicted => "evicted",
        }
    }
}

impl fmt::Display for ServerState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A server's circuit breaker, which judges it by its requests rather than its probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum BreakerState {
    #[default]
    Closed,
    /// It gets no requests for now.
    Open,
    /// It gets a few trial requests.
    HalfOpen,
}

/// How a server came to be listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Registered,
    /// From the file or a flag. Never evicted.
    Config,
}

/// How a server that is out of rotation fares with its probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ProbeProgress {
    /// Probes failed since it last had traffic.
    pub failures: u32,
    /// Further failures that will evict it, if it can be evicted.
    pub failures_left: Option<u32>,
    /// Further passes that will bring it back, once it has begun to pass.
    pub passes_left: Option<u32>,
    pub next_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ServerView {
    pub id: ServerId,
    pub url: ServerUrl,
    pub pool: PoolName,
    pub weight: Weight,
    pub state: ServerState,
    /// Why it is in this state.
    pub reason: String,
    /// When it entered this state.
    pub since: Timestamp,
    pub breaker: BreakerState,
    /// It is in slow start, and gets less than its share.
    pub warming: bool,
    pub in_flight: u32,
    /// For a draining server, the other nodes that have not yet finished with it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub busy_nodes: Vec<NodeName>,
    pub requests: u64,
    /// Requests that it refused, broke off or answered with a 5xx status.
    pub failures: u64,
    pub backup: bool,
    pub max_connections: Option<Count>,
    pub quota: Option<Quota>,
    /// The requests left in the quota's present period.
    pub quota_left: Option<u32>,
    pub ttl: Option<ConfigDuration>,
    pub labels: Labels,
    pub source: Source,
    /// The fields that hold an operator's edit.
    pub edited: Vec<String>,
    /// The probe in a few words. Its headers are left out, since they may hold secrets.
    pub check: String,
    pub probing: Option<ProbeProgress>,
    pub registered_at: Timestamp,
}

impl ServerView {
    /// Whether a request may still be in flight to it.
    pub fn is_busy(&self) -> bool {
        self.in_flight > 0 || !self.busy_nodes.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PoolView {
    pub name: PoolName,
    /// As text, since a reader need not know a strategy that the program has added.
    pub strategy: String,
    #[serde(flatten)]
    pub tuning: Tuning,
    pub when_exhausted: WhenExhausted,
    pub servers: usize,
    pub healthy: usize,
    /// Whether any request can reach it: it is `default`, or a route or a stream names it.
    pub routed: bool,
    /// The keys that hold an operator's edit.
    pub edited: Vec<String>,
}

/// What the proxy has answered since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Traffic {
    pub requests: u64,
    /// Requests answered with a 5xx status, by a server or by the balancer.
    pub errors: u64,
    /// Those of the errors for which no server was usable.
    pub unserved: u64,
    /// Other replies, which their server did not bring to an end.
    pub cut_off: u64,
    /// Requests that were sent again, after a server had failed them.
    pub retries: u64,
    /// Requests that a rate limit answered with 429.
    pub rate_limited: u64,
    /// From clients, heads included.
    pub bytes_received: u64,
    /// To clients, heads included.
    pub bytes_sent: u64,
    /// Connections that ended in their TLS handshake or their PROXY header.
    pub failed_handshakes: u64,
    /// Datagrams that there was no room for.
    pub dropped_datagrams: u64,
    /// UDP flows open now.
    pub flows: u64,
    /// Client connections open now.
    pub connections: u64,
}
