//! Servers and pools as the API and the dashboard show them.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    ConfigDuration, Count, Labels, NodeName, PoolName, Quota, ServerId, ServerUrl, Timestamp,
    Tuning, Weight, WhenExhausted,
};

/// A server's lifecycle state. Only a healthy server gets new requests.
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

/// The state of a server's circuit breaker. The breaker follows the results of requests, not of
/// probes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum BreakerState {
    #[default]
    Closed,
    /// The server gets no requests for now.
    Open,
    /// The server gets a few trial requests.
    HalfOpen,
}

/// How a server was added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Registered,
    /// From the config file or a flag. Such a server is never evicted.
    Config,
}

/// The probe results of a server that is out of rotation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ProbeProgress {
    /// Failed probes since the server last had traffic.
    pub failures: u32,
    /// How many more failures will evict the server, if it can be evicted.
    pub failures_left: Option<u32>,
    /// How many more passes will bring the server back, once it has begun to pass.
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
    /// Why the server is in this state.
    pub reason: String,
    /// When the server entered this state.
    pub since: Timestamp,
    pub breaker: BreakerState,
    /// Whether the server is in slow start, and so gets less than its full share.
    pub warming: bool,
    pub in_flight: u32,
    /// For a draining server, the other nodes that have not finished draining it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub busy_nodes: Vec<NodeName>,
    pub requests: u64,
    /// Requests that the server refused, broke off or answered with a 5xx status.
    pub failures: u64,
    pub backup: bool,
    pub max_connections: Option<Count>,
    pub quota: Option<Quota>,
    /// The requests left in the quota's current period.
    pub quota_left: Option<u32>,
    pub ttl: Option<ConfigDuration>,
    pub labels: Labels,
    pub source: Source,
    /// The fields that an operator has overridden.
    pub edited: Vec<String>,
    /// A short description of the probe. Its headers are left out, because they may hold secrets.
    pub check: String,
    pub probing: Option<ProbeProgress>,
    pub registered_at: Timestamp,
}

impl ServerView {
    /// Whether any node may still have a request in flight to the server.
    pub fn is_busy(&self) -> bool {
        self.in_flight > 0 || !self.busy_nodes.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct PoolView {
    pub name: PoolName,
    /// The strategy's name. It is plain text, because the reader may not know a custom strategy.
    pub strategy: String,
    #[serde(flatten)]
    pub tuning: Tuning,
    pub when_exhausted: WhenExhausted,
    pub servers: usize,
    pub healthy: usize,
    /// Whether traffic can reach the pool: it is `default`, or a route or a stream names it.
    pub routed: bool,
    /// The keys that an operator has overridden.
    pub edited: Vec<String>,
}

/// The proxy's traffic counters since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Traffic {
    pub requests: u64,
    /// Requests answered with a 5xx status, by a server or by the balancer.
    pub errors: u64,
    /// The subset of `errors` for which no server was usable.
    pub unserved: u64,
    /// Replies that their server did not complete. Those counted in `errors` are left out.
    pub cut_off: u64,
    /// Requests that were sent again, after a server had failed them.
    pub retries: u64,
    /// Requests that a rate limit answered with 429.
    pub rate_limited: u64,
    /// Bytes received from clients, including request heads.
    pub bytes_received: u64,
    /// Bytes sent to clients, including response heads.
    pub bytes_sent: u64,
    /// Connections that ended during their TLS handshake or their PROXY header.
    pub failed_handshakes: u64,
    /// Datagrams that were dropped for lack of capacity.
    pub dropped_datagrams: u64,
    /// UDP flows open now.
    pub flows: u64,
    /// Client connections open now.
    pub connections: u64,
}
