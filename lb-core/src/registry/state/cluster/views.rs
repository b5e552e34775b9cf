//! The nodes, and the servers that they disagree on, as the API shows them.
//!
//! While the database is unreachable the heartbeats are stale, so no verdict is shown. The argument
//! `is_connected` is false then.

use std::collections::{BTreeMap, HashMap};

use super::{ClusterState, peers::current_report};
use crate::{
    model::{
        ClusterView, Disagreement, NodeName, NodeState, NodeVerdict, NodeView, ServerId,
        ServerState, Source, Timestamp,
    },
    registry::state::entry::{Entries, Entry},
    store::{HealthReport, Peer},
};

const MAX_DISAGREEMENTS: usize = 100;

impl ClusterState {
    /// Works out the disagreements once per heartbeat, so that reading them is cheap.
    pub fn refresh_disagreements(&mut self, entries: &Entries, is_connected: bool) {
        let disputed = if is_connected { self.disputed_servers(entries) } else { Vec::new() };
        let disagreement = |entry: &&Entry| Disagreement {
            server: entry.record.id.clone(),
            pool: entry.record.spec.pool.clone(),
            views: self.verdicts(entry),
        };
        self.differences = disputed.iter().take(MAX_DISAGREEMENTS).map(disagreement).collect();
        self.disputed = disputed.len();
    }

    fn live_peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(|peer| peer.state == NodeState::Live)
    }

    /// The current report of each live node on a server. This node's report is taken from the
    /// database too, so that the other nodes do not seem to lag behind it.
    fn reports_on(
        &self,
        entry: &Entry,
    ) -> impl Iterator<Item = (&NodeName, Option<&HealthReport>)> {
        let is_probed = !matches!(entry.state(), ServerState::Draining | ServerState::Evicted);
        let may_have_server = move |peer: &Peer| {
            entry.record.source == Source::Registered || self.has_same_config(peer)
        };
        self.live_peers()
            .filter(move |peer| is_probed && may_have_server(peer))
            .filter_map(move |peer| Some((&peer.info.name, current_report(peer, entry)?)))
    }

    /// The servers that are healthy for some nodes and not for others, sorted by id.
    fn disputed_servers<'a>(&self, entries: &'a Entries) -> Vec<&'a Entry> {
        let mut report_counts = HashMap::<&ServerId, usize>::new();
        for id in self.live_peers().flat_map(|peer| peer.heartbeat.reports.0.keys()) {
            *report_counts.entry(id).or_default() += 1;
        }
        let nodes = self.live_peers().count();
        let split = report_counts.into_iter().filter(|(_, count)| *count < nodes);
        let is_disputed = |entry: &&Entry| {
            let any_says = |healthy| self.reports_on(entry).any(|it| it.1.is_none() == healthy);
            any_says(true) && any_says(false)
        };
        let disputed = split.filter_map(|(id, _)| entries.get(id)).filter(is_disputed);
        BTreeMap::from_iter(disputed.map(|entry| (&entry.record.id, entry))).into_values().collect()
    }

    /// The live nodes, grouped by what they report on a server. The smallest group is first.
    pub fn verdicts(&self, entry: &Entry) -> Vec<NodeVerdict> {
        let mut groups = HashMap::<Option<&HealthReport>, Vec<NodeName>>::new();
        for (name, report) in self.reports_on(entry) {
            groups.entry(report).or_default().push(name.clone());
        }
        let verdict = |(report, mut nodes): (Option<&HealthReport>, Vec<NodeName>)| {
            nodes.sort();
            NodeVerdict {
                nodes,
                state: report.map_or(ServerState::Healthy, |it| it.state),
                reason: report.map(|it| it.reason.clone()).unwrap_or_default(),
                would_evict: report.is_some_and(|it| it.would_evict),
            }
        };
        let mut verdicts = Vec::from_iter(groups.into_iter().map(verdict));
        verdicts
            .sort_by_key(|it| (it.nodes.len(), it.reason.is_empty(), it.nodes.first().cloned()));
        verdicts
    }

    pub fn nodes(&self, is_connected: bool) -> Vec<NodeView> {
        let view = |peer: &Peer| {
            let (node, summary) = (peer.info.clone(), &peer.heartbeat.summary);
            let ago = peer.silent_for.as_millis() as u64;
            NodeView {
                name: node.name,
                is_this: peer.is_this,
                state: match peer.state {
                    state if is_connected => state,
                    _ if peer.is_this => NodeState::CutOff,
                    _ => NodeState::Unknown,
                },
                seen_at: Timestamp::from_unix_millis(
                    self.peers_read_at.unix_millis().saturating_sub(ago),
                ),
                started_at: node.started_at,
                version: node.version,
                listen: node.listen,
                admin: node.admin,
                servers: summary.servers,
                healthy: summary.healthy,
                same_config: peer.is_this || self.has_same_config(peer),
            }
        };
        let mut nodes = Vec::from_iter(self.peers.iter().map(view));
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        nodes
    }

    pub fn view(&self, is_connected: bool) -> ClusterView {
        let (disputed, differences) =
            if is_connected { (self.disputed, self.differences.clone()) } else { (0, Vec::new()) };
        ClusterView { nodes: self.nodes(is_connected), disputed, differences }
    }
}
