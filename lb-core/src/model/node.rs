//! The balancers that share a database, as the API and the dashboard show them.

use serde::{Deserialize, Serialize};

use super::{NodeName, PoolName, ServerId, ServerState, Timestamp};

/// Empty for a balancer that has its database to itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(rename = "Fleet"))]
pub struct ClusterView {
    /// By name.
    pub nodes: Vec<NodeView>,
    /// How many servers some live nodes find healthy, and others do not.
    pub disputed: usize,
    /// The first 100 of those, by id.
    pub differences: Vec<Disagreement>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct NodeView {
    pub name: NodeName,
    /// It is the one that answers.
    pub is_this: bool,
    pub state: NodeState,
    /// When it last reported to the database.
    pub seen_at: Timestamp,
    pub started_at: Timestamp,
    pub version: String,
    pub listen: String,
    pub admin: String,
    pub servers: usize,
    pub healthy: usize,
    /// Its file and flags give the same pools and routes as those of the node that answers.
    pub same_config: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Live,
    /// It has not reported for 10 s: it has died, or cannot reach the database.
    Silent,
    Stopped,
    /// It is the node that answers, and it cannot use the database.
    CutOff,
    /// Any other node, meanwhile.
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

/// A server that the live nodes do not see alike.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(rename = "Difference"))]
pub struct Disagreement {
    pub server: ServerId,
    pub pool: PoolName,
    /// The one that the fewest hold comes first.
    pub views: Vec<NodeVerdict>,
}

/// What some nodes make of a server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(rename = "Opinion"))]
pub struct NodeVerdict {
    pub nodes: Vec<NodeName>,
    pub state: ServerState,
    /// Empty if it is healthy.
    pub reason: String,
    /// They would evict it, if all the others would.
    pub would_evict: bool,
}
