//! Lending the database to a process that is to take over.

use std::{collections::HashMap, fs::File};

use crate::registry::{
    Registry, RegistryError, commit::cluster, commit::standalone as writer, state::State,
};
use crate::{
    model::ServerId,
    store::{Contents, PoolRecord, Write},
};

impl Registry {
    /// Saves what is unsaved, and then writes no more: changes are refused, and no lease lapses.
    /// Probes and requests go on. Returns the lock for [`crate::store::Store::take_over`].
    pub async fn suspend(&self) -> Result<Option<File>, RegistryError> {
        let mut store = self.shared.store.lock().await;
        let store = store.as_mut().ok_or(RegistryError::Stopped)?;
        self.shared.lock().mark_quotas_unsaved();
        writer::commit(&self.shared, store, Vec::new()).await?;
        let lock = store.copy_lock()?;
        self.shared.lock().is_suspended = true;
        Ok(lock)
    }

    /// The servers that have asked to leave, which SQLite does not know.
    pub fn leaving(&self) -> Vec<ServerId> {
        let state = self.shared.lock();
        state
            .entries
            .iter()
            .filter(|(_, entry)| entry.is_leaving)
            .map(|(id, _)| id.clone())
            .collect()
    }

    /// For when no other process has taken over after all. What that one may have written is undone,
    /// and every lease starts afresh, since its server had no one to renew it with.
    pub async fn resume(&self) -> Result<(), RegistryError> {
        let mut store = self.shared.store.lock().await;
        let store = store.as_mut().ok_or(RegistryError::Stopped)?;
        // Other nodes have gone on writing, so here it is this one that has to follow.
        if let Some(database) = store.shared() {
            database.reclaim_name();
            self.shared.lock().is_suspended = false;
            return Ok(cluster::report(&self.shared, database).await?);
        }
        let stored = store.load().await;
        let writes = self.shared.change(|state, now| {
            state.is_suspended = false;
            let leased = state.entries.values_mut().filter(|entry| entry.lease_ends.is_some());
            leased.for_each(|entry| entry.renew_lease(now));
            stored.map(|stored| state.writes_over(stored))
        });
        Ok(store.commit(&writes?).await?)
    }
}

impl State {
    /// What makes the database hold the same as this again.
    fn writes_over(&mut self, stored: Contents) -> Vec<Write> {
        let mut found: HashMap<_, _> =
            stored.servers.into_iter().map(|(it, _)| (it.id.clone(), it)).collect();
        let mut writes = Vec::new();
        for record in self.catalog.records() {
            if found.remove(&record.id).as_ref() != Some(record) {
                writes.push(Write::PutServer(record.clone()));
                self.unsaved_evictions.insert(record.id.clone());
                self.unsaved_quotas.insert(record.id.clone());
            }
        }
        writes.extend(found.into_keys().map(Write::DeleteServer));
        // A start only ever takes a pool's edits away.
        writes.extend(
            self.pools
                .records()
                .filter(|record| !stored.pools.contains(record))
                .map(PoolRecord::to_write),
        );
        let routes = Some(self.pools.routes()).filter(|routes| routes.is_edited());
        if routes != stored.routes.as_ref() {
            writes.push(Write::SetRoutes(routes.cloned()));
        }
        writes
    }
}
