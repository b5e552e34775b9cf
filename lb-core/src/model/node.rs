//! The balancers that share a database, as the API and the dashboard show them.

use serde::{Deserialize, Serialize};

use super::{NodeName, PoolName, ServerId, ServerState, Timestamp};

/// The nodes of the cluster. It is empty for a standalone balancer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(rename = "Fleet"))]
pub struct ClusterView {
    /// Sorted by name.
    pub nodes: Vec<NodeView>,
    /// How many servers some live nodes find healthy, and others do not.
    pub disputed: usize,
    /// The first 100 disputed servers, sorted by id.
    pub differences: Vec<Disagreement>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct NodeView {
    pub name: NodeName,
    /// Whether this is the node that answered the API request.
    pub is_this: bool,
    pub state: NodeState,
    /// The time of the node's last heartbeat.
    pub seen_at: Timestamp,
    pub started_at: Timestamp,
    pub version: String,
    pub listen: String,
    pub admin: String,
    pub servers: usize,
    pub healthy: usize,
    /// Whether the node's config file and flags give the same pools and routes as those of the
    /// answering node.
    pub same_config: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Live,
    /// The node has sent no heartbeat for 10 s. It has died, or cannot reach the database.
    Silent,
    Stopped,
    /// The answering node cannot use the database.
    CutOff,
    /// The state of every other node while the answering node is cut off.
    Unknown,
}

impl NodeState {
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::Silent => "silent",
            Self::Stopped => "stopped",
            Self::CutOff => "cut_off",
            Self::Unknown => "unknown",
        }
    }
}

/// A server whose health the live nodes disagree on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(rename = "Difference"))]
pub struct Disagreement {
    pub server: ServerId,
    pub pool: PoolName,
    /// The verdict with the fewest nodes comes first.
    pub views: Vec<NodeVerdict>,
}

/// The state that a group of nodes reports for a server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(rename = "Opinion"))]
pub struct NodeVerdict {
    pub nodes: Vec<NodeName>,
    pub state: ServerState,
    /// Empty if the server is healthy.
    pub reason: String,
    /// Whether these nodes would evict the server, if all other nodes agreed.
    pub would_evict: bool,
}
