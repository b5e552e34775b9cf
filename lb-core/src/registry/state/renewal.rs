//! Registrations that need no write, because the database already says the same.

use std::sync::Arc;

use super::{
    State,
    entry::Entry,
    lifecycle::{Cause, on_registration},
};
use crate::{
    model::{Registration, ServerId, ServerSpec, ServerView, Source},
    registry::clock::Now,
    store::ServerRecord,
};

impl State {
    /// The record that `registration` refers to, if the registration would change nothing that is
    /// stored.
    pub fn unchanged_by(&self, registration: &Registration) -> Option<Arc<ServerRecord>> {
        let entry = self.stored_as(registration)?;
        let is_out = entry.eviction().is_some() || entry.would_evict || entry.is_leaving;
        // The database may still list a recovered server as evicted, also while that is being saved.
        let id = &entry.record.id;
        let is_saved = !self.unsaved_evictions.contains(id) && !self.stored_evictions.contains(id);
        (is_saved && !is_out).then(|| entry.record.clone())
    }

    /// The server that `registration` refers to, if its stored record already says the same.
    fn stored_as(&self, registration: &Registration) -> Option<&Entry> {
        let record = self.catalog.find(registration)?;
        let is_same = match record.source {
            Source::Registered => record.spec == registration.spec,
            Source::Config => record.registration.as_ref() == Some(&registration.spec),
        };
        self.entries.get(&record.id).filter(|_| is_same && self.is_unstaged(&record.id))
    }

    /// Carries out a standalone balancer's registration if it needs no write. That holds for a
    /// renewal, and for the return of a server that was leaving, which SQLite does not store.
    pub fn register_in_memory(
        &mut self,
        registration: &Registration,
        now: Now,
    ) -> Option<ServerView> {
        if let Some(known) = self.unchanged_by(registration) {
            return self.renew(&known.id, now);
        }
        let known = self.catalog.find(registration)?.clone();
        let is_returning = self.stored_as(registration).is_some_and(|it| it.eviction().is_none());
        if is_returning && let Some(server) = self.register_unsaved(&known, now) {
            return Some(server);
        }
        // The write may fail or take long, but the server has shown that it is alive.
        let ServerSpec { url, pool, .. } = &registration.spec;
        if (url, pool) == (&known.spec.url, &known.spec.pool) {
            self.entries.get_mut(&known.id).filter(|it| it.lease_ends.is_some())?.renew_lease(now);
        }
        None
    }

    /// Applies a registration without a write, if the database already holds all that the write
    /// would store: the same record, and no eviction.
    pub fn register_unsaved(&mut self, record: &ServerRecord, now: Now) -> Option<ServerView> {
        let stored = self.catalog.get(&record.id).filter(|stored| ***stored == *record)?.clone();
        if self.cluster.is_some() || self.is_suspended || self.stored_evictions.contains(&record.id)
        {
            return None;
        }
        self.put(stored, Cause::Registered, now);
        self.server(&record.id, now)
    }

    /// Accepts a registration that [`Self::unchanged_by`] has matched, and renews its lease.
    pub fn renew(&mut self, id: &ServerId, now: Now) -> Option<ServerView> {
        let entry = self.entries.get_mut(id)?;
        on_registration(entry, now);
        self.server(id, now)
    }
}
