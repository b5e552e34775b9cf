//! The servers that the periodic sweep has to look at.

use std::collections::BTreeSet;

use tokio::time::Instant;

use super::entry::Entry;
use crate::model::ServerId;

/// Lists the servers for which a sweep may find something, so that stable servers cost it nothing.
#[derive(Default)]
pub(crate) struct SweepIndex {
    /// No lease expires before this time.
    pub next_expiry: Option<Instant>,
    pub evicted: BTreeSet<ServerId>,
    /// Servers that may be in slow start or draining, or whose breaker is not closed.
    pub in_transition: BTreeSet<ServerId>,
}

impl SweepIndex {
    /// Must be called at every change of a server, except when its lease is only extended.
    pub fn note(&mut self, entry: &Entry) {
        let id = &entry.record.id;
        self.next_expiry = self.next_expiry.into_iter().chain(entry.lease_ends).min();
        self.in_transition.insert(id.clone());
        match entry.eviction() {
            Some(_) => self.evicted.insert(id.clone()),
            None => self.evicted.remove(id),
        };
    }

    pub fn forget(&mut self, id: &ServerId) {
        self.evicted.remove(id);
    }
}
