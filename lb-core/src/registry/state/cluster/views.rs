//! The nodes, and where they differ, as the API shows them.

use std::collections::{BTreeMap, HashMap};

use crate::registry::state::cluster::peers::said;
use crate::{
    model::{
        self, NodeName, NodeState, NodeVerdict, NodeView, ServerId, ServerState, Source, Timestamp,
    },
    registry::{state::State, state::entry::Entry},
    store::{Doubt, Peer},
};

impl State {
    /// What the live nodes last said of a server, where that still applies. This node's word is taken
    /// from the database too, so that the others do not seem to lag behind it.
    fn words_on(&self, entry: &Entry) -> impl Iterator<Item = (&NodeName, Option<&Doubt>)> {
        let is_probed = !matches!(entry.state(), ServerState::Draining | ServerState::Evicted);
        let fleet = self.fleet.iter().filter(move |_| is_probed && self.store_trouble.is_none());
        let live = fleet.flat_map(move |fleet| {
            let may_have_it = move |peer: &&Peer| {
                entry.record.source == Source::Registered
                    || peer.presence.about.digest == fleet.file.digest
            };
            fleet.peers.iter().filter(|peer| peer.state == NodeState::Live).filter(may_have_it)
        });
        live.filter_map(move |peer| Some((&peer.introduction.name, said(peer, entry)?)))
    }

    /// By id.
    pub(crate) fn disputed(&self) -> Vec<&Entry> {
        let live =
            self.fleet.iter().flat_map(|it| &it.peers).filter(|it| it.state == NodeState::Live);
        let mut doubters = HashMap::<&ServerId, usize>::new();
        for id in live.clone().flat_map(|peer| peer.presence.outlook.0.keys()) {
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

    pub fn opinions(&self, id: &ServerId) -> Vec<NodeVerdict> {
        let mut holders = HashMap::<Option<&Doubt>, Vec<NodeName>>::new();
        for (name, doubt) in self.entries.get(id).into_iter().flat_map(|it| self.words_on(it)) {
            holders.entry(doubt).or_default().push(name.clone());
        }
        let opinion = |(doubt, mut nodes): (Option<&Doubt>, Vec<NodeName>)| {
            nodes.sort();
            NodeVerdict {
                nodes,
                state: doubt.map_or(ServerState::Healthy, |it| it.state),
                reason: doubt.map(|it| it.reason.clone()).unwrap_or_default(),
                would_evict: doubt.is_some_and(|it| it.would_evict),
            }
        };
        let mut opinions = Vec::from_iter(holders.into_iter().map(opinion));
        opinions
            .sort_by_key(|it| (it.nodes.len(), it.reason.is_empty(), it.nodes.first().cloned()));
        opinions
    }

    pub fn nodes(&self) -> Vec<NodeView> {
        let Some(fleet) = &self.fleet else { return Vec::new() };
        let is_in_touch = self.store_trouble.is_none();
        let view = |peer: &Peer| {
            let (node, about) = (peer.introduction.clone(), &peer.presence.about);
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
                    fleet.heard_at.unix_millis().saturating_sub(ago),
                ),
                started_at: node.started_at,
                version: node.version,
                listen: node.listen,
                admin: node.admin,
                servers: about.servers,
                healthy: about.healthy,
                same_config: peer.is_this || about.digest == fleet.file.digest,
            }
        };
        let mut nodes = Vec::from_iter(fleet.peers.iter().map(view));
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        nodes
    }

    pub fn fleet_view(&self) -> model::ClusterView {
        let current = self.fleet.as_ref().filter(|_| self.store_trouble.is_none());
        let (disputed, differences) =
            current.map(|it| (it.disputed, it.differences.clone())).unwrap_or_default();
        model::ClusterView { nodes: self.nodes(), disputed, differences }
    }
}
