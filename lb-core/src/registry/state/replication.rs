//! Applies what the other nodes of a cluster have written and reported.

use std::{collections::HashSet, sync::Arc};

use super::{
    State,
    address_claims::has_just_registered_again,
    entry::{Entry, HealthState},
    lifecycle::Cause,
};
use crate::{
    model::{ServerId, ServerState, Source},
    registry::clock::Now,
    store::{ChangeSet, Eviction, Heartbeat, Peer, PoolRecord, Settings, SharedServer},
};

impl State {
    /// The latest revision of the shared database that has been applied. It is 0 when standalone.
    pub(super) fn revision(&self) -> u64 {
        self.cluster.as_ref().map_or(0, |cluster| cluster.revision)
    }

    pub fn set_revision(&mut self, revision: u64) {
        self.cluster.iter_mut().for_each(|cluster| cluster.revision = revision);
    }

    pub fn heartbeat(&self) -> Heartbeat {
        self.cluster.as_ref().map(|cluster| cluster.heartbeat(&self.entries)).unwrap_or_default()
    }

    pub fn refresh_own_summary(&mut self) {
        self.cluster.iter_mut().for_each(|cluster| cluster.refresh_own_summary(&self.entries));
    }

    pub fn lease_exempt_servers(&self) -> Vec<String> {
        self.cluster
            .iter()
            .flat_map(|cluster| cluster.lease_exempt_servers(&self.catalog))
            .collect()
    }

    pub fn update_peers(&mut self, peers: Vec<Peer>, now: Now) {
        let Some(cluster) = &mut self.cluster else { return };
        cluster.set_peers(peers, &self.entries, now.wall);
        cluster.refresh_disagreements(&self.entries, self.store_error.is_none());
    }

    /// Evicts the servers that every voter would evict.
    pub fn evict_by_consensus(&mut self, now: Now) {
        let Some(cluster) = &self.cluster else { return };
        let eviction = |entry: &Entry| {
            (entry.record.id.clone(), self.evicted(entry, entry.reason().to_owned(), now))
        };
        let agreed = self.entries.values().filter(|entry| cluster.all_would_evict(entry));
        for (id, health) in Vec::from_iter(agreed.map(eviction)) {
            self.update(&id, now, |entry| entry.health = health);
        }
        self.cluster.iter_mut().for_each(|cluster| cluster.has_evictions = false);
    }

    pub fn apply_changes(&mut self, mut changes: ChangeSet, now: Now) {
        self.set_revision(changes.revision);
        if changes.is_full {
            let stored = HashSet::<_>::from_iter(changes.servers.iter().map(|(id, _)| id));
            let gone = self.entries.keys().filter(|id| !stored.contains(id));
            let gone = Vec::from_iter(gone.map(|id| (id.clone(), None)));
            changes.servers.extend(gone);
        }
        // Settings come first, so that a new server starts with its pool's new health checks.
        if let Some(settings) = changes.settings {
            self.apply_settings(settings, now);
        }
        changes.servers.sort_by_key(|(_, stored)| stored.as_ref().map(|it| it.record.position));
        for (id, stored) in changes.servers {
            self.apply_server(&id, stored, now);
        }
    }

    fn apply_settings(&mut self, Settings { mut pools, routes }: Settings, now: Now) {
        let stored = HashSet::<_>::from_iter(pools.iter().map(|pool| pool.name.clone()));
        let gone = self.pools.records().filter(|record| !stored.contains(&record.name));
        pools.extend(gone.map(|old| PoolRecord::blank(old.name.clone())));
        for record in pools {
            if self.pools.get(&record.name).is_none_or(|pool| pool.record != record) {
                self.edit_pool(record, now);
            }
        }
        if let Some(table) =
            self.cluster.as_ref().map(|cluster| cluster.config.routes(routes.as_ref()))
        {
            self.replace_routes(table, "on another node".to_owned(), now);
        }
    }

    fn apply_server(&mut self, id: &ServerId, stored: Option<SharedServer>, now: Now) {
        let (record, eviction, lease_expired, is_leaving) = match stored {
            Some(it) => (Some(it.record), it.eviction, it.lease_expired, it.is_leaving),
            None => (None, None, false, false),
        };
        let Some(record) =
            self.cluster.as_ref().and_then(|cluster| cluster.config.server(id, record))
        else {
            self.catalog.set(id, None);
            return self.remove(id, "removed on another node", now);
        };
        let eviction = eviction.filter(|_| record.source == Source::Registered);
        let overrules =
            (eviction.as_ref().zip(self.entries.get(id))).is_some_and(|(eviction, entry)| {
                !lease_expired && overrules_eviction(entry, eviction, now)
            });
        let local_eviction = self.entries.get(id).and_then(Entry::eviction);
        // The row does not show this eviction yet. Taking that for a new registration would send the
        // server's requests to the app that has its address now.
        let is_moved = self.catalog.get(id).is_some_and(|known| known.spec.url != record.spec.url);
        let is_unsaved = self.unsaved_evictions.contains(id) && eviction.is_none() && !is_moved;
        let unsaved = local_eviction.filter(|it| is_unsaved && it.is_address_taken()).cloned();
        let must_save = overrules || unsaved.is_some();
        let eviction = eviction.or(unsaved);
        let is_revived = eviction.is_none() && local_eviction.is_some_and(|it| !it.in_outage);
        if self.catalog.get(id).is_none_or(|known| **known != record) {
            let record = Arc::new(record);
            self.catalog.set(id, Some(record.clone()));
            self.put(record, Cause::OtherNode, now);
        }
        let revision = self.revision();
        self.update(id, now, |entry| {
            let is_back = std::mem::replace(&mut entry.is_leaving, is_leaving) && !is_leaving;
            match eviction.filter(|_| !overrules) {
                Some(eviction) if entry.eviction() == Some(&eviction) => {}
                Some(eviction) => {
                    entry.health = HealthState::Evicted(eviction);
                    entry.stop_probing();
                }
                None if is_back || entry.eviction().is_some() => {
                    entry.reset_health(&entry.policy.clone());
                    entry.note_registration(now);
                }
                None => entry.probe_now(),
            }
            entry.revision = revision;
        });
        match must_save {
            true => self.unsaved_evictions.insert(id.clone()),
            false => self.unsaved_evictions.remove(id),
        };
        if let Some(record) = self.catalog.get(id).filter(|_| is_revived).cloned() {
            self.claim_address(&record, now);
        }
    }
}

/// Whether this node undoes an eviction that another node has stored.
fn overrules_eviction(entry: &Entry, eviction: &Eviction, now: Now) -> bool {
    if eviction.is_address_taken() {
        // What passes the probes may be another app, so only a registration counts. An unchanged one
        // is not written, and the other nodes do not learn of it.
        return entry.eviction().is_none() && has_just_registered_again(entry, now.instant);
    }
    // The other nodes evicted the server while this node was disconnected.
    entry.state() == ServerState::Healthy
}
