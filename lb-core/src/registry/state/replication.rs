//! Putting into effect what other nodes have written. No I/O.

use std::{collections::HashSet, sync::Arc};

use crate::{
    model::{ServerId, ServerState, Source},
    registry::{Now, state::State, state::entry::Life, state::lifecycle::Cause},
    store::{News, PoolRecord, Settings, SharedServer},
};

impl State {
    pub fn absorb(&mut self, mut news: News, now: Now) {
        self.set_revision(news.revision);
        if news.is_whole {
            let stored = HashSet::<_>::from_iter(news.servers.iter().map(|(id, _)| id));
            let gone = self.entries.keys().filter(|id| !stored.contains(id));
            let gone = Vec::from_iter(gone.map(|id| (id.clone(), None)));
            news.servers.extend(gone);
        }
        // First, so that a server which is new starts with its pool's new probes.
        if let Some(settings) = news.settings {
            self.absorb_settings(settings, now);
        }
        news.servers.sort_by_key(|(_, stored)| stored.as_ref().map(|it| it.record.position));
        for (id, stored) in news.servers {
            self.absorb_server(&id, stored, now);
        }
    }

    fn absorb_settings(&mut self, Settings { mut pools, routes }: Settings, now: Now) {
        let stored = HashSet::<_>::from_iter(pools.iter().map(|pool| pool.name.clone()));
        let gone = self.pools.records().filter(|record| !stored.contains(&record.name));
        pools.extend(gone.map(|old| PoolRecord::blank(old.name.clone())));
        for record in pools {
            if self.pools.get(&record.name).is_none_or(|pool| pool.record != record) {
                self.edit_pool(record, now);
            }
        }
        if let Some(table) = self.fleet.as_ref().map(|fleet| fleet.file.routes(routes.as_ref())) {
            self.replace_routes(table, "on another node".to_owned(), now);
        }
    }

    fn absorb_server(&mut self, id: &ServerId, stored: Option<SharedServer>, now: Now) {
        let (record, eviction, has_lapsed, is_leaving) = match stored {
            Some(it) => (Some(it.record), it.eviction, it.has_lapsed, it.is_leaving),
            None => (None, None, false, false),
        };
        let Some(record) = self.fleet.as_ref().and_then(|fleet| fleet.file.server(id, record))
        else {
            self.catalog.set(id, None);
            return self.remove(id, "removed on another node", now);
        };
        let eviction = eviction.filter(|_| record.source == Source::Registered);
        let was_healthy = self.entries.get(id).is_some_and(|it| it.state() == ServerState::Healthy);
        // The others decided while this node was out of touch, and it knows better.
        let objects = eviction.is_some() && was_healthy && !has_lapsed;
        if self.catalog.get(id).is_none_or(|known| **known != record) {
            let record = Arc::new(record);
            self.catalog.set(id, Some(record.clone()));
            self.put(record, Cause::Elsewhere, now);
        }
        let revision = self.revision();
        self.update(id, now, |entry| {
            let is_back = std::mem::replace(&mut entry.is_leaving, is_leaving) && !is_leaving;
            match eviction.filter(|_| !objects) {
                Some(eviction) if entry.eviction() == Some(&eviction) => {}
                Some(eviction) => {
                    entry.life = Life::Evicted(eviction);
                    entry.end_watch();
                }
                None if is_back || entry.eviction().is_some() => {
                    entry.start_over(&entry.policy.clone())
                }
                None => entry.nudge(),
            }
            entry.revision = revision;
        });
        match objects {
            true => self.unsaved.insert(id.clone()),
            false => self.unsaved.remove(id),
        };
    }
}
