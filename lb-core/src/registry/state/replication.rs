//! Putting into effect what other nodes have written. No I/O.

use std::{collections::HashSet, sync::Arc};

use crate::{
    model::{ServerId, ServerState, Source},
    registry::{Now, state::State, state::entry::HealthState, state::lifecycle::Cause},
    store::{ChangeSet, PoolRecord, Settings, SharedServer},
};

impl State {
    pub fn apply_changes(&mut self, mut changes: ChangeSet, now: Now) {
        self.set_revision(changes.revision);
        if changes.is_full {
            let stored = HashSet::<_>::from_iter(changes.servers.iter().map(|(id, _)| id));
            let gone = self.entries.keys().filter(|id| !stored.contains(id));
            let gone = Vec::from_iter(gone.map(|id| (id.clone(), None)));
            changes.servers.extend(gone);
        }
        // First, so that a server which is new starts with its pool's new probes.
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
            self.cluster.as_ref().map(|cluster| cluster.file.routes(routes.as_ref()))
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
            self.cluster.as_ref().and_then(|cluster| cluster.file.server(id, record))
        else {
            self.catalog.set(id, None);
            return self.remove(id, "removed on another node", now);
        };
        let eviction = eviction.filter(|_| record.source == Source::Registered);
        let was_healthy = self.entries.get(id).is_some_and(|it| it.state() == ServerState::Healthy);
        // The others decided while this node was out of touch, and it knows better.
        let overrules = eviction.is_some() && was_healthy && !lease_expired;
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
                    entry.reset_health(&entry.policy.clone())
                }
                None => entry.probe_now(),
            }
            entry.revision = revision;
        });
        match overrules {
            true => self.unsaved_evictions.insert(id.clone()),
            false => self.unsaved_evictions.remove(id),
        };
    }
}
