//! Chooses the evicted servers that give way when the registry is full.

use std::sync::Arc;

use super::State;
use crate::model::ServerId;

impl State {
    /// The server that has been evicted for longest.
    pub fn oldest_evicted(&self) -> Option<ServerId> {
        self.sweep_index.evicted.iter().map(|(_, id)| id).find(|id| self.is_unstaged(id)).cloned()
    }

    /// The servers of a pool that has only evicted ones. Empty if there is no such pool.
    pub fn wholly_evicted_pool(&self) -> Vec<ServerId> {
        let abandoned = self.pools.all().filter(|pool| pool.members.are_all_evicted());
        let free = abandoned.filter(|pool| pool.members().all(|id| self.is_unstaged(id)));
        let evicted_at = |id| self.entries.get(id).map(|entry| entry.since);
        let oldest = free.min_by_key(|pool| pool.members().next().and_then(evicted_at));
        oldest.into_iter().flat_map(|pool| pool.members().cloned()).collect()
    }

    /// False if a change to the server is staged, and not applied yet.
    pub fn is_unstaged(&self, id: &ServerId) -> bool {
        let both = self.catalog.get(id).zip(self.entries.get(id));
        both.is_some_and(|(record, entry)| Arc::ptr_eq(record, &entry.record))
            && !self.staged_evictions.contains(id)
    }
}
