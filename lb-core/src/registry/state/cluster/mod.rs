//! One registry among several that share a database.
//!
//! Registrations, edits, evictions and leases are the database's, and each node follows it. The
//! config file and what the probes find are each node's own.

pub(crate) mod local_config;
pub(crate) mod peers;
pub(crate) mod views;

use std::sync::Arc;

pub(crate) use local_config::LocalConfig;

use crate::registry::state::State;
use crate::{
    config::Config,
    model::{Disagreement, Timestamp},
    store::Peer,
};

pub(crate) struct ClusterState {
    pub file: LocalConfig,
    /// The same file whole, while not all that follows from it has been written.
    pub deferred_config: Option<Arc<Config>>,
    /// Up to which this node knows the database.
    pub revision: u64,
    /// This node is among them.
    pub peers: Vec<Peer>,
    peers_read_at: Timestamp,
    disputed: usize,
    differences: Vec<Disagreement>,
    /// A lease has run out, or all nodes have given a server up.
    pub has_evictions: bool,
}

impl ClusterState {
    pub fn new(file: LocalConfig) -> Self {
        let (revision, peers, peers_read_at, disputed, differences, has_evictions) =
            Default::default();
        Self {
            file,
            deferred_config: None,
            revision,
            peers,
            peers_read_at,
            disputed,
            differences,
            has_evictions,
        }
    }
}

impl State {
    /// 0 for a balancer that is alone.
    pub fn revision(&self) -> u64 {
        self.cluster.as_ref().map_or(0, |cluster| cluster.revision)
    }

    /// Servers of this node's file that may have a lease for the nodes without it.
    pub fn lease_exempt_servers(&self) -> Vec<String> {
        let declared = self.cluster.iter().flat_map(|cluster| cluster.file.declared.keys());
        let both =
            declared.filter(|id| self.catalog.get(id).is_some_and(|it| it.registration.is_some()));
        both.map(ToString::to_string).collect()
    }

    pub fn set_revision(&mut self, revision: u64) {
        self.cluster.iter_mut().for_each(|cluster| cluster.revision = revision);
    }
}
