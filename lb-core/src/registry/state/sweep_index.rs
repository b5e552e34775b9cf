//! The servers that the periodic sweep has to look at.

use std::collections::BTreeSet;

use tokio::time::Instant;

use super::entry::Entry;
use crate::model::ServerId;

/// Where there may be something to find, so that servers at rest cost a sweep nothing.
#[derive(Default)]
pub(crate) struct SweepIndex {
    /// No lease ends before this.
    pub next_expiry: Option<Instant>,
    pub evicted: BTreeSet<ServerId>,
    /// Those that may be warming up or draining, or have a breaker that is not closed.
    pub in_transition: BTreeSet<ServerId>,
}

impl SweepIndex {
    /// To be called at every change of a server, but for a lease that only gets longer.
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
