//! What the nodes of a cluster tell each other through the database.
//!
//! Nodes of different versions may share a database, so a serialised field must keep its name.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Eviction, PoolRecord, ServerRecord};
use crate::{
    config::RouteTable,
    model::{NodeName, NodeState, ServerId, ServerState, Timestamp},
};

/// The facts about a node that are fixed when it joins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeInfo {
    pub name: NodeName,
    pub version: String,
    pub listen: String,
    pub admin: String,
    pub started_at: Timestamp,
}

/// The facts about a node that change, which every heartbeat carries.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NodeSummary {
    /// A hash of the pools and routes in the node's config file.
    pub digest: String,
    pub servers: usize,
    pub healthy: usize,
}

/// What a node writes periodically, to show that it is alive and how it sees the servers.
#[derive(Clone, Debug, Default)]
pub(crate) struct Heartbeat {
    pub summary: NodeSummary,
    pub reports: Arc<HealthReports>,
    /// The latest revision that the node had applied.
    pub revision: u64,
}

/// A node of the cluster, and its latest heartbeat.
#[derive(Clone, Debug)]
pub(crate) struct Peer {
    pub info: NodeInfo,
    pub heartbeat: Heartbeat,
    pub is_this: bool,
    pub state: NodeState,
    pub silent_for: Duration,
    /// Evictions need this node's agreement. A node is a voter if it has sent a heartbeat recently,
    /// or has not had time to send one since the database came back.
    pub is_voter: bool,
}

/// Lists only the servers that are pending or unhealthy for a node, and draining servers to which
/// it still has requests in flight.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct HealthReports(pub BTreeMap<ServerId, Arc<HealthReport>>);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct HealthReport {
    /// It is `Draining` only while requests are in flight.
    pub state: ServerState,
    pub reason: String,
    pub would_evict: bool,
}

/// Servers are grouped by report, because a node that is cut off from its servers has the same
/// report for thousands of them.
impl Serialize for HealthReports {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let mut groups = HashMap::<&HealthReport, Vec<&ServerId>>::new();
        self.0.iter().for_each(|(id, report)| groups.entry(report).or_default().push(id));
        output.collect_seq(groups)
    }
}

impl<'de> Deserialize<'de> for HealthReports {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let groups = Vec::<(Arc<HealthReport>, Vec<ServerId>)>::deserialize(input)?.into_iter();
        let each =
            groups.flat_map(|(report, ids)| ids.into_iter().map(move |id| (id, report.clone())));
        Ok(Self(each.collect()))
    }
}

/// What has been written since this node's last read.
#[derive(Clone, Debug, Default)]
pub(crate) struct ChangeSet {
    pub revision: u64,
    /// The set holds the whole registry, so a server that is not in it has been deleted.
    pub is_full: bool,
    /// The value is `None` for a server that has been deleted.
    pub servers: Vec<(ServerId, Option<SharedServer>)>,
    pub settings: Option<Settings>,
}

#[derive(Clone, Debug)]
pub(crate) struct SharedServer {
    pub record: ServerRecord,
    pub eviction: Option<Eviction>,
    pub lease_expired: bool,
    pub is_leaving: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub pools: Vec<PoolRecord>,
    pub routes: Option<RouteTable>,
}
