//! What each node makes of each server: telling the others, hearing them, and agreeing to evict. No I/O.

use std::sync::Arc;

use crate::{
    model::{Disagreement, NodeName, NodeState, ServerState},
    registry::{Now, state::State, state::entry::Entry},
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
        let difference = |entry: &&Entry| Disagreement {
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
}

/// `None` if the node spoke before the server last changed.
pub(crate) fn said<'a>(peer: &'a Peer, entry: &Entry) -> Option<Option<&'a Doubt>> {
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
