//! What each node makes of each server: telling the others, comparing, and agreeing to evict. No I/O.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use crate::{
    model::{
        self, Difference, NodeName, NodeState, NodeView, Opinion, ServerId, ServerState, Source,
        Timestamp,
    },
    registry::{Now, entry::Entry, state::State},
    store::{About, Doubt, Outlook, Peer, Presence},
};

const MOST_DIFFERENCES: usize = 100;

impl State {
    pub fn presence(&self) -> Presence {
        let doubts =
            self.entries.iter().filter_map(|(id, it)| Some((id.clone(), doubt(it)?.into())));
        let about = About {
            digest: self.fleet.as_ref().map(|fleet| fleet.file.digest.clone()).unwrap_or_default(),
            servers: self.entries.len(),
            healthy: self.entries.values().filter(|it| it.state() == ServerState::Healthy).count(),
        };
        Presence { about, outlook: Arc::new(Outlook(doubts.collect())), revision: self.revision() }
    }

    /// Keeps this node's own line current while it cannot report.
    pub fn recount(&mut self) {
        let about = self.presence().about;
        let mut peers = self.fleet.iter_mut().flat_map(|fleet| &mut fleet.peers);
        if let Some(this) = peers.find(|peer| peer.is_this) {
            this.presence.about = about;
        }
    }

    pub fn hear(&mut self, peers: Vec<Peer>, now: Now) {
        let Some(fleet) = &mut self.fleet else { return };
        fleet.heard_at = now.wall;
        for old in std::mem::replace(&mut fleet.peers, peers) {
            let new = fleet.peers.iter().find(|new| new.introduction == old.introduction);
            let (before, Some(after)) = (&old.presence.outlook, new.map(|it| &it.presence.outlook))
            else {
                continue;
            };
            // A server that has come up for one node has most likely come up for all.
            if !old.is_this && !Arc::ptr_eq(before, after) {
                let recovered = before.0.keys().filter(|id| !after.0.contains_key(id));
                recovered.filter_map(|id| self.entries.get(id)).for_each(Entry::nudge);
            }
        }
        let disputed = self.disputed();
        let difference = |entry: &&Entry| Difference {
            server: entry.record.id.clone(),
            pool: entry.record.spec.pool.clone(),
            views: self.opinions(&entry.record.id),
        };
        let differences = disputed.iter().take(MOST_DIFFERENCES).map(difference).collect();
        let (disputed, has_evictions) = (disputed.len(), self.given_up().next().is_some());
        if let Some(fleet) = &mut self.fleet {
            (fleet.disputed, fleet.differences) = (disputed, differences);
            fleet.has_evictions = has_evictions;
        }
    }

    /// The nodes but this one whose word must be waited for.
    fn others(&self) -> impl Iterator<Item = &Peer> {
        self.fleet
            .iter()
            .flat_map(|fleet| &fleet.peers)
            .filter(|peer| peer.has_say && !peer.is_this)
    }

    /// The servers that every node would evict.
    fn given_up(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values().filter(|entry| {
            let agrees = |peer: &Peer| said(peer, entry).flatten().is_some_and(|it| it.would_evict);
            entry.would_evict && entry.eviction().is_none() && self.others().all(agrees)
        })
    }

    pub fn evict_given_up(&mut self, now: Now) {
        let verdict = |entry: &Entry| {
            (entry.record.id.clone(), self.evicted(entry, entry.reason().to_owned(), now))
        };
        for (id, life) in Vec::from_iter(self.given_up().map(verdict)) {
            self.update(&id, now, |entry| entry.life = life);
        }
        self.fleet.iter_mut().for_each(|fleet| fleet.has_evictions = false);
    }

    pub fn busy_nodes(&self, entry: &Entry) -> Vec<NodeName> {
        if entry.state() != ServerState::Draining {
            return Vec::new();
        }
        let is_done = |peer: &Peer| {
            let word = said(peer, entry).map(|doubt| doubt.map(|it| it.state));
            peer.state == NodeState::Stopped
                || word.is_some_and(|it| it != Some(ServerState::Draining))
        };
        let busy = self.others().filter(|peer| !is_done(peer));
        let mut names = Vec::from_iter(busy.map(|peer| peer.introduction.name.clone()));
        names.sort();
        names
    }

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
    fn disputed(&self) -> Vec<&Entry> {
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

    pub fn opinions(&self, id: &ServerId) -> Vec<Opinion> {
        let mut holders = HashMap::<Option<&Doubt>, Vec<NodeName>>::new();
        for (name, doubt) in self.entries.get(id).into_iter().flat_map(|it| self.words_on(it)) {
            holders.entry(doubt).or_default().push(name.clone());
        }
        let opinion = |(doubt, mut nodes): (Option<&Doubt>, Vec<NodeName>)| {
            nodes.sort();
            Opinion {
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

    pub fn fleet_view(&self) -> model::Fleet {
        let current = self.fleet.as_ref().filter(|_| self.store_trouble.is_none());
        let (disputed, differences) =
            current.map(|it| (it.disputed, it.differences.clone())).unwrap_or_default();
        model::Fleet { nodes: self.nodes(), disputed, differences }
    }
}

/// `None` if the node spoke before the server last changed.
fn said<'a>(peer: &'a Peer, entry: &Entry) -> Option<Option<&'a Doubt>> {
    let Presence { outlook, revision, .. } = &peer.presence;
    (*revision >= entry.revision).then(|| outlook.0.get(&entry.record.id).map(Arc::as_ref))
}

fn doubt(entry: &Entry) -> Option<Doubt> {
    let (state, is_news) = match entry.state() {
        ServerState::Draining if entry.backend.in_flight() > 0 => (ServerState::Draining, true),
        // One that is leaving is still probed.
        ServerState::Draining => (ServerState::Unhealthy, entry.would_evict),
        state => (state, matches!(state, ServerState::Pending | ServerState::Unhealthy)),
    };
    is_news.then(|| Doubt {
        state,
        reason: entry.reason().to_owned(),
        would_evict: entry.would_evict,
    })
}
