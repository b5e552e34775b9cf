//! The servers that the periodic sweep has to look at.

use std::collections::{BTreeSet, HashMap};

use tokio::time::Instant;

use super::entry::Entry;
use crate::model::{ServerId, Timestamp};

/// Lists the servers for which a sweep may find something, so that stable servers cost it nothing.
#[derive(Default)]
pub(crate) struct SweepIndex {
    /// No lease expires before this time.
    pub next_expiry: Option<Instant>,
    /// The evicted servers, oldest eviction first.
    pub evicted: BTreeSet<(Timestamp, ServerId)>,
    evicted_at: HashMap<ServerId, Timestamp>,
    /// Servers that may be in slow start or draining, or whose breaker is not closed.
    pub in_transition: BTreeSet<ServerId>,
}

impl SweepIndex {
    /// Must be called at every change of a server, except when its lease is only extended.
    pub fn note(&mut self, entry: &Entry) {
        let id = &entry.record.id;
        self.next_expiry = self.next_expiry.into_iter().chain(entry.lease_ends).min();
        self.in_transition.insert(id.clone());
        self.forget(id);
        if let Some(eviction) = entry.eviction() {
            self.evicted.insert((eviction.at, id.clone()));
            self.evicted_at.insert(id.clone(), eviction.at);
        }
    }

    pub fn forget(&mut self, id: &ServerId) {
        if let Some((id, at)) = self.evicted_at.remove_entry(id) {
            self.evicted.remove(&(at, id));
        }
    }
}
