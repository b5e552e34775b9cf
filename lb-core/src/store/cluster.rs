//! What nodes tell each other through the database.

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

/// What a node says of itself when it joins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeInfo {
    pub name: NodeName,
    pub version: String,
    pub listen: String,
    pub admin: String,
    pub started_at: Timestamp,
}

/// What it says of itself from then on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NodeSummary {
    /// Of the pools and routes in its file.
    pub digest: String,
    pub servers: usize,
    pub healthy: usize,
}

/// One report of this node's.
#[derive(Clone, Debug, Default)]
pub(crate) struct Heartbeat {
    pub summary: NodeSummary,
    pub reports: Arc<HealthReports>,
    /// What it knew of the registry.
    pub revision: u64,
}

/// The last report of any node.
#[derive(Clone, Debug)]
pub(crate) struct Peer {
    pub info: NodeInfo,
    pub heartbeat: Heartbeat,
    pub is_this: bool,
    pub state: NodeState,
    pub silent_for: Duration,
    /// It has been heard from lately, or has not had time for that since the database came back.
    pub is_voter: bool,
}

/// The servers that a node sends nothing new to, of its own accord, or has yet to finish with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct HealthReports(pub BTreeMap<ServerId, Arc<HealthReport>>);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct HealthReport {
    /// `Draining` only while requests are in flight.
    pub state: ServerState,
    pub reason: String,
    pub would_evict: bool,
}

/// By doubt, since a node that is cut off has the same one about thousands of servers.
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

/// What has been written since this node last looked.
#[derive(Clone, Debug, Default)]
pub(crate) struct ChangeSet {
    pub revision: u64,
    /// It holds everything, so a server that it lacks is gone.
    pub is_full: bool,
    /// `None` for one that has been deleted.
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
