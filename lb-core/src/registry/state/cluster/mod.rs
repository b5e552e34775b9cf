//! What a node knows of the cluster that it belongs to.
//!
//! Registrations, edits, evictions and leases live in the database, and every node follows them.
//! The config file and the probe results are local to each node.

mod local_config;
mod peers;
mod views;

use std::{sync::Arc, time::Duration};

pub(crate) use local_config::{LocalConfig, config_digest};

use super::catalog::Catalog;
use crate::{
    config::BalancerConfig,
    model::{Disagreement, Timestamp},
    store::Peer,
};

/// A node that has been silent for less than this may only be restarting.
const RESTART_GRACE: Duration = Duration::from_secs(60);

pub(crate) struct ClusterState {
    pub config: LocalConfig,
    /// The whole config, kept while some of its writes wait for the other nodes to get the same one.
    pub deferred_config: Option<Arc<BalancerConfig>>,
    /// The latest revision of the database that this node has applied.
    pub revision: u64,
    /// A lease has expired, or every voter would evict some server.
    pub has_evictions: bool,
    /// The latest heartbeat of every node, this one included.
    peers: Vec<Peer>,
    peers_read_at: Timestamp,
    /// The number of servers whose health the nodes disagree on.
    disputed: usize,
    /// The details for the first of those servers.
    differences: Vec<Disagreement>,
}

impl ClusterState {
    pub fn new(config: LocalConfig, deferred_config: Option<Arc<BalancerConfig>>) -> Self {
        Self {
            config,
            deferred_config,
            revision: 0,
            has_evictions: false,
            peers: Vec::new(),
            peers_read_at: Timestamp::default(),
            disputed: 0,
            differences: Vec::new(),
        }
    }

    /// The deferred config, once every recently seen node has the same config as this node.
    pub fn config_ready_to_write(&self) -> Option<Arc<BalancerConfig>> {
        let mut recent = self.peers.iter().filter(|peer| peer.silent_for < RESTART_GRACE);
        self.deferred_config.clone().filter(|_| recent.all(|peer| self.has_same_config(peer)))
    }

    /// The servers that are in this node's config file and have also registered. This node leaves
    /// their leases to the nodes whose files do not have them.
    pub fn lease_exempt_servers(&self, catalog: &Catalog) -> Vec<String> {
        let has_registered = |id: &_| catalog.get(id).is_some_and(|it| it.registration.is_some());
        self.config
            .declared
            .keys()
            .filter(|id| has_registered(id))
            .map(ToString::to_string)
            .collect()
    }

    fn has_same_config(&self, peer: &Peer) -> bool {
        peer.heartbeat.summary.digest == self.config.digest
    }
}
