//! The nodes, and where they differ, as the API shows them.

use std::collections::{BTreeMap, HashMap};

use crate::registry::state::cluster::peers::said;
use crate::{
    model::{
        self, NodeName, NodeState, NodeVerdict, NodeView, ServerId, ServerState, Source, Timestamp,
    },
    registry::{state::State, state::entry::Entry},
    store::{HealthReport, Peer},
};

impl State {
    /// What the live nodes last said of a server, where that still applies. This node's word is taken
    /// from the database too, so that the others do not seem to lag behind it.
    fn words_on(&self, entry: &Entry) -> impl Iterator<Item = (&NodeName, Option<&HealthReport>)> {
        let is_probed = !matches!(entry.state(), ServerState::Draining | ServerState::Evicted);
        let cluster = self.cluster.iter().filter(move |_| is_probed && self.store_error.is_none());
        let live = cluster.flat_map(move |cluster| {
            let may_have_it = move |peer: &&Peer| {
                entry.record.source == Source::Registered
                    || peer.heartbeat.summary.digest == cluster.file.digest
            };
            cluster.peers.iter().filter(|peer| peer.state == NodeState::Live).filter(may_have_it)
        });
        live.filter_map(move |peer| Some((&peer.info.name, said(peer, entry)?)))
    }

    /// By id.
    pub(crate) fn disputed(&self) -> Vec<&Entry> {
        let live =
            self.cluster.iter().flat_map(|it| &it.peers).filter(|it| it.state == NodeState::Live);
        let mut doubters = HashMap::<&ServerId, usize>::new();
        for id in live.clone().flat_map(|peer| peer.heartbeat.reports.0.keys()) {
            *doubters.entry(id).or_default() += 1;
        }
        let nodes = live.count();
        let split = doubters.into_iter().filter(|(_, doubters)| *doubters < nodes);
        let is_disputed = |entry: &&Entry| {
            [true, false].iter().all(|&well| self.words_on(entry).any(|it| it.1.is_none() == well))
        };
        let disputed = split.filter_map(|(id, _)| self.entries.get(id)).filter(is_disputed);
        BTreeMap::from_iter(disputed.map(|entry| (&entry.record.id, entry))).into_values().collect()
    }

    pub fn verdicts(&self, id: &ServerId) -> Vec<NodeVerdict> {
        let mut holders = HashMap::<Option<&HealthReport>, Vec<NodeName>>::new();
        for (name, report) in self.entries.get(id).into_iter().flat_map(|it| self.words_on(it)) {
            holders.entry(report).or_default().push(name.clone());
        }
        let opinion = |(report, mut nodes): (Option<&HealthReport>, Vec<NodeName>)| {
            nodes.sort();
            NodeVerdict {
                nodes,
                state: report.map_or(ServerState::Healthy, |it| it.state),
                reason: report.map(|it| it.reason.clone()).unwrap_or_default(),
                would_evict: report.is_some_and(|it| it.would_evict),
            }
        };
        let mut verdicts = Vec::from_iter(holders.into_iter().map(opinion));
        verdicts
            .sort_by_key(|it| (it.nodes.len(), it.reason.is_empty(), it.nodes.first().cloned()));
        verdicts
    }

    pub fn nodes(&self) -> Vec<NodeView> {
        let Some(cluster) = &self.cluster else { return Vec::new() };
        let is_in_touch = self.store_error.is_none();
        let view = |peer: &Peer| {
            let (node, summary) = (peer.info.clone(), &peer.heartbeat.summary);
            let ago = peer.silent_for.as_millis() as u64;
            NodeView {
                name: node.name,
                is_this: peer.is_this,
                state: match peer.state {
                    state if is_in_touch => state,
                    _ if peer.is_this => NodeState::CutOff,
                    _ => NodeState::Unknown,
                },
                seen_at: Timestamp::from_unix_millis(
                    cluster.peers_read_at.unix_millis().saturating_sub(ago),
                ),
                started_at: node.started_at,
                version: node.version,
                listen: node.listen,
                admin: node.admin,
                servers: summary.servers,
                healthy: summary.healthy,
                same_config: peer.is_this || summary.digest == cluster.file.digest,
            }
        };
        let mut nodes = Vec::from_iter(cluster.peers.iter().map(view));
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        nodes
    }

    pub fn cluster_view(&self) -> model::ClusterView {
        let current = self.cluster.as_ref().filter(|_| self.store_error.is_none());
        let (disputed, differences) =
            current.map(|it| (it.disputed, it.differences.clone())).unwrap_or_default();
        model::ClusterView { nodes: self.nodes(), disputed, differences }
    }
}
