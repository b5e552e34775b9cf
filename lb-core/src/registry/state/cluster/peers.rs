//! Heartbeats: what this node reports, what the other nodes report, and the vote on evictions.

use std::sync::Arc;

use super::ClusterState;
use crate::{
    model::{NodeName, NodeState, ServerState, Timestamp},
    registry::state::entry::{Entries, Entry},
    store::{HealthReport, HealthReports, Heartbeat, NodeSummary, Peer},
};

impl ClusterState {
    pub fn heartbeat(&self, entries: &Entries) -> Heartbeat {
        let reports =
            entries.iter().filter_map(|(id, entry)| Some((id.clone(), own_report(entry)?.into())));
        let reports = Arc::new(HealthReports(reports.collect()));
        Heartbeat { summary: self.summary(entries), reports, revision: self.revision }
    }

    fn summary(&self, entries: &Entries) -> NodeSummary {
        NodeSummary {
            digest: self.config.digest.clone(),
            servers: entries.len(),
            healthy: entries.values().filter(|it| it.state() == ServerState::Healthy).count(),
        }
    }

    /// Keeps this node's entry in the node list current while it cannot send heartbeats.
    pub fn refresh_own_summary(&mut self, entries: &Entries) {
        let summary = self.summary(entries);
        if let Some(this) = self.peers.iter_mut().find(|peer| peer.is_this) {
            this.heartbeat.summary = summary;
        }
    }

    /// Takes the heartbeats that were read from the database at `read_at`.
    pub fn set_peers(&mut self, peers: Vec<Peer>, entries: &Entries, read_at: Timestamp) {
        self.peers_read_at = read_at;
        for old in std::mem::replace(&mut self.peers, peers) {
            let Some(new) = self.peers.iter().find(|new| new.info == old.info) else { continue };
            let (before, after) = (&old.heartbeat.reports, &new.heartbeat.reports);
            // A server that has recovered for one node has most likely recovered for all.
            if !old.is_this && !Arc::ptr_eq(before, after) {
                let recovered = before.0.keys().filter(|id| !after.0.contains_key(id));
                recovered.filter_map(|id| entries.get(id)).for_each(Entry::probe_now);
            }
        }
        self.has_evictions = entries.values().any(|entry| self.all_would_evict(entry));
    }

    /// The other nodes whose reports must be waited for.
    fn other_voters(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(|peer| peer.is_voter && !peer.is_this)
    }

    /// Whether this node and every other voter would evict a server that is not evicted yet.
    pub fn all_would_evict(&self, entry: &Entry) -> bool {
        let agrees =
            |peer: &Peer| current_report(peer, entry).flatten().is_some_and(|it| it.would_evict);
        entry.would_evict && entry.eviction().is_none() && self.other_voters().all(agrees)
    }

    /// The other nodes that may still have requests in flight to a draining server.
    pub fn busy_nodes(&self, entry: &Entry) -> Vec<NodeName> {
        if entry.state() != ServerState::Draining {
            return Vec::new();
        }
        let is_done = |peer: &Peer| {
            let reported = current_report(peer, entry).map(|report| report.map(|it| it.state));
            peer.state == NodeState::Stopped
                || reported.is_some_and(|it| it != Some(ServerState::Draining))
        };
        let busy = self.other_voters().filter(|peer| !is_done(peer));
        let mut names = Vec::from_iter(busy.map(|peer| peer.info.name.clone()));
        names.sort();
        names
    }
}

/// What `peer` reports on a server. It is `None` if the heartbeat is older than the server's last
/// change, and `Some(None)` if the heartbeat is current and does not list the server.
pub(super) fn current_report<'a>(
    peer: &'a Peer,
    entry: &Entry,
) -> Option<Option<&'a HealthReport>> {
    let Heartbeat { reports, revision, .. } = &peer.heartbeat;
    (*revision >= entry.revision).then(|| reports.0.get(&entry.record.id).map(Arc::as_ref))
}

/// What this node's heartbeat says about a server, if it lists the server at all.
fn own_report(entry: &Entry) -> Option<HealthReport> {
    let (state, is_listed) = match entry.state() {
        ServerState::Draining if entry.backend.in_flight() > 0 => (ServerState::Draining, true),
        // A server that is leaving is still probed, so it can still be evicted.
        ServerState::Draining => (ServerState::Unhealthy, entry.would_evict),
        state => (state, matches!(state, ServerState::Pending | ServerState::Unhealthy)),
    };
    is_listed.then(|| HealthReport {
        state,
        reason: entry.reason().to_owned(),
        would_evict: entry.would_evict,
    })
}
