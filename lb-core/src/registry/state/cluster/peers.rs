//! What each node makes of each server: telling the others, hearing them, and agreeing to evict. No I/O.

use std::sync::Arc;

use crate::{
    model::{Disagreement, NodeName, NodeState, ServerState},
    registry::{Now, state::State, state::entry::Entry},
    store::{HealthReport, HealthReports, Heartbeat, NodeSummary, Peer},
};

const MAX_DISAGREEMENTS: usize = 100;

impl State {
    pub fn heartbeat(&self) -> Heartbeat {
        let reports =
            self.entries.iter().filter_map(|(id, it)| Some((id.clone(), report(it)?.into())));
        let summary = NodeSummary {
            digest: self
                .cluster
                .as_ref()
                .map(|cluster| cluster.file.digest.clone())
                .unwrap_or_default(),
            servers: self.entries.len(),
            healthy: self.entries.values().filter(|it| it.state() == ServerState::Healthy).count(),
        };
        Heartbeat {
            summary,
            reports: Arc::new(HealthReports(reports.collect())),
            revision: self.revision(),
        }
    }

    /// Keeps this node's own line current while it cannot report.
    pub fn recount(&mut self) {
        let summary = self.heartbeat().summary;
        let mut peers = self.cluster.iter_mut().flat_map(|cluster| &mut cluster.peers);
        if let Some(this) = peers.find(|peer| peer.is_this) {
            this.heartbeat.summary = summary;
        }
    }

    pub fn update_peers(&mut self, peers: Vec<Peer>, now: Now) {
        let Some(cluster) = &mut self.cluster else { return };
        cluster.peers_read_at = now.wall;
        for old in std::mem::replace(&mut cluster.peers, peers) {
            let new = cluster.peers.iter().find(|new| new.info == old.info);
            let (before, Some(after)) =
                (&old.heartbeat.reports, new.map(|it| &it.heartbeat.reports))
            else {
                continue;
            };
            // A server that has come up for one node has most likely come up for all.
            if !old.is_this && !Arc::ptr_eq(before, after) {
                let recovered = before.0.keys().filter(|id| !after.0.contains_key(id));
                recovered.filter_map(|id| self.entries.get(id)).for_each(Entry::probe_now);
            }
        }
        let disputed = self.disputed();
        let difference = |entry: &&Entry| Disagreement {
            server: entry.record.id.clone(),
            pool: entry.record.spec.pool.clone(),
            views: self.verdicts(&entry.record.id),
        };
        let differences = disputed.iter().take(MAX_DISAGREEMENTS).map(difference).collect();
        let (disputed, has_evictions) = (disputed.len(), self.given_up().next().is_some());
        if let Some(cluster) = &mut self.cluster {
            (cluster.disputed, cluster.differences) = (disputed, differences);
            cluster.has_evictions = has_evictions;
        }
    }

    /// The nodes but this one whose word must be waited for.
    fn others(&self) -> impl Iterator<Item = &Peer> {
        self.cluster
            .iter()
            .flat_map(|cluster| &cluster.peers)
            .filter(|peer| peer.is_voter && !peer.is_this)
    }

    /// The servers that every node would evict.
    fn given_up(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values().filter(|entry| {
            let agrees = |peer: &Peer| said(peer, entry).flatten().is_some_and(|it| it.would_evict);
            entry.would_evict && entry.eviction().is_none() && self.others().all(agrees)
        })
    }

    pub fn evict_by_consensus(&mut self, now: Now) {
        let verdict = |entry: &Entry| {
            (entry.record.id.clone(), self.evicted(entry, entry.reason().to_owned(), now))
        };
        for (id, health) in Vec::from_iter(self.given_up().map(verdict)) {
            self.update(&id, now, |entry| entry.health = health);
        }
        self.cluster.iter_mut().for_each(|cluster| cluster.has_evictions = false);
    }

    pub fn busy_nodes(&self, entry: &Entry) -> Vec<NodeName> {
        if entry.state() != ServerState::Draining {
            return Vec::new();
        }
        let is_done = |peer: &Peer| {
            let word = said(peer, entry).map(|report| report.map(|it| it.state));
            peer.state == NodeState::Stopped
                || word.is_some_and(|it| it != Some(ServerState::Draining))
        };
        let busy = self.others().filter(|peer| !is_done(peer));
        let mut names = Vec::from_iter(busy.map(|peer| peer.info.name.clone()));
        names.sort();
        names
    }
}

/// `None` if the node spoke before the server last changed.
pub(crate) fn said<'a>(peer: &'a Peer, entry: &Entry) -> Option<Option<&'a HealthReport>> {
    let Heartbeat { reports, revision, .. } = &peer.heartbeat;
    (*revision >= entry.revision).then(|| reports.0.get(&entry.record.id).map(Arc::as_ref))
}

fn report(entry: &Entry) -> Option<HealthReport> {
    let (state, is_news) = match entry.state() {
        ServerState::Draining if entry.backend.in_flight() > 0 => (ServerState::Draining, true),
        // One that is leaving is still probed.
        ServerState::Draining => (ServerState::Unhealthy, entry.would_evict),
        state => (state, matches!(state, ServerState::Pending | ServerState::Unhealthy)),
    };
    is_news.then(|| HealthReport {
        state,
        reason: entry.reason().to_owned(),
        would_evict: entry.would_evict,
    })
}
