//! The servers of one pool, in the order of joining.

use std::{collections::BTreeSet, ops::Bound};

use crate::{model::ServerId, store::ServerRecord};

/// A snapshot needs evicted servers only to explain a pick, so it holds the latest few. Thousands of
/// them would slow every change to the pool.
const MAX_EVICTED_IN_SNAPSHOT: usize = 24;

/// The id is part of the key because two servers from different nodes' config files may have the same
/// position.
pub(super) type MemberKey = (u64, ServerId);

#[derive(Default)]
pub(crate) struct Members {
    all: BTreeSet<MemberKey>,
    /// Each member is also in one of these two.
    active: BTreeSet<MemberKey>,
    evicted: BTreeSet<MemberKey>,
}

fn key(record: &ServerRecord) -> MemberKey {
    (record.position, record.id.clone())
}

impl Members {
    pub fn insert(&mut self, record: &ServerRecord) {
        self.all.insert(key(record));
        self.active.insert(key(record));
    }

    pub fn remove(&mut self, record: &ServerRecord) {
        let key = key(record);
        for set in [&mut self.all, &mut self.active, &mut self.evicted] {
            set.remove(&key);
        }
    }

    pub fn set_evicted(&mut self, record: &ServerRecord, is_evicted: bool) {
        let Self { active, evicted, .. } = self;
        let (from, to) = if is_evicted { (active, evicted) } else { (evicted, active) };
        to.extend(from.take(&key(record)));
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn are_all_evicted(&self) -> bool {
        self.active.is_empty() && !self.evicted.is_empty()
    }

    pub fn ids(&self) -> impl Iterator<Item = &ServerId> {
        self.all.iter().map(|(_, id)| id)
    }

    /// The members that a snapshot holds.
    pub fn for_snapshot(&self, needs_all_evicted: bool) -> Vec<&ServerId> {
        let most = if needs_all_evicted { usize::MAX } else { MAX_EVICTED_IN_SNAPSHOT };
        let mut keys =
            Vec::from_iter(self.active.iter().chain(self.evicted.iter().rev().take(most)));
        keys.sort();
        keys.into_iter().map(|(_, id)| id).collect()
    }

    /// Up to `count` members that are not evicted and as many that are, each from after its cursor.
    /// A cursor starts again when it has reached the end.
    pub(super) fn next_batch(
        &self,
        cursors: &mut [Option<MemberKey>; 2],
        count: usize,
    ) -> Vec<ServerId> {
        let mut batch = Vec::new();
        for (set, cursor) in [&self.active, &self.evicted].into_iter().zip(cursors) {
            let after = cursor.take().map_or(Bound::Unbounded, Bound::Excluded);
            let keys = Vec::from_iter(set.range((after, Bound::Unbounded)).take(count));
            *cursor = keys.get(count - 1).copied().filter(|&key| Some(key) != set.last()).cloned();
            batch.extend(keys.into_iter().map(|(_, id)| id.clone()));
        }
        batch
    }
}
