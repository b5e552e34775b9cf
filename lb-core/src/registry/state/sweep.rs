//! What time and traffic bring about, and no one reports. It is looked for several times a second.

use std::{collections::BTreeSet, time::Duration};

use tokio::time::Instant;

use crate::registry::{
    Now,
    state::State,
    state::entry::{Entry, Life},
};
use crate::{
    model::{BreakerState, EventKind, ServerId, ServerState},
    store::Eviction,
};

/// How long an evicted server stays listed.
const EVICTED_FOR: Duration = Duration::from_secs(24 * 60 * 60);

/// Where there may be something to find, so that servers at rest cost a sweep nothing.
#[derive(Default)]
pub(crate) struct Agenda {
    /// No lease ends before this.
    first_lapse: Option<Instant>,
    evicted: BTreeSet<ServerId>,
    /// Those that may be warming up or draining, or have a breaker that is not closed.
    restless: BTreeSet<ServerId>,
}

impl Agenda {
    /// To be called at every change of a server, but for a lease that only gets longer.
    pub fn note(&mut self, entry: &Entry) {
        let id = &entry.record.id;
        self.first_lapse = self.first_lapse.into_iter().chain(entry.lease_ends).min();
        self.restless.insert(id.clone());
        match entry.eviction() {
            Some(_) => self.evicted.insert(id.clone()),
            None => self.evicted.remove(id),
        };
    }

    pub fn forget(&mut self, id: &ServerId) {
        self.evicted.remove(id);
    }
}

impl State {
    /// Evicts the servers whose lease has run out, unless it is the database that keeps the time.
    pub fn lapse_leases(&mut self, now: Now) {
        let is_due = self.agenda.first_lapse.is_some_and(|first| first <= now.instant);
        if self.is_suspended || self.fleet.is_some() || !is_due {
            return;
        }
        let has_lapsed = |entry: &&Entry| entry.lease_ends.is_some_and(|end| end <= now.instant);
        let lapsed = self.entries.values().filter(has_lapsed).map(|entry| entry.record.id.clone());
        lapsed.collect::<Vec<_>>().iter().for_each(|id| self.lapse(id, now));
        self.agenda.first_lapse = self.entries.values().filter_map(|entry| entry.lease_ends).min();
    }

    /// Only registering again brings the server back.
    pub fn lapse(&mut self, id: &ServerId, now: Now) {
        self.update(id, now, |entry| {
            entry.lease_ends = None;
            let is_final = entry.eviction().is_some_and(|eviction| !eviction.in_outage);
            if let Some(ttl) = entry.record.spec.ttl.filter(|_| !is_final) {
                let reason = format!("lease lapsed: not registered again within {ttl}");
                entry.life = Life::Evicted(Eviction { at: now.wall, reason, in_outage: false });
            }
        });
    }

    /// Whether there is more than events to write, with no one asking.
    pub fn has_chores(&self, now: Now) -> bool {
        !self.unsaved.is_empty()
            || !self.unsaved_use.is_empty()
            || self.long_evicted(now).next().is_some()
            || self.fleet.as_ref().is_some_and(|fleet| fleet.has_evictions)
    }

    /// Records what workers have brought about: breakers that tripped, and drains that are done.
    pub fn notice_traffic(&mut self, now: Now) {
        for pool in self.pools.all().filter(|pool| pool.pool_shared.take_breaker_opened()) {
            self.agenda.restless.extend(pool.members().cloned());
        }
        self.agenda.restless.retain(|id| {
            let Some(entry) = self.entries.get_mut(id) else { return false };
            entry.backend.end_slow_start_if_due(now.instant);
            let mut tell = |kind| self.events.record(now.wall, &entry.record.spec.pool, kind);
            let is_open = entry.backend.breaker_state() != BreakerState::Closed;
            match (std::mem::replace(&mut entry.told_breaker_open, is_open), is_open) {
                (false, true) => tell(EventKind::BreakerOpened { server: id.clone() }),
                (true, false) => tell(EventKind::BreakerClosed { server: id.clone() }),
                _ => {}
            }
            let is_draining = entry.state() == ServerState::Draining && !entry.told_drained;
            if is_draining && entry.backend.in_flight() == 0 {
                tell(EventKind::Drained { server: id.clone() });
                entry.told_drained = true;
            }
            is_open || is_draining || entry.backend.slow_start.is_active()
        });
    }

    /// Marks for saving each quota that has been drawn on since the last time.
    pub fn notice_quota_use(&mut self) {
        for (id, entry) in
            self.entries.iter_mut().filter(|(_, entry)| entry.record.quota().is_some())
        {
            let period = entry.backend.quota.period();
            if std::mem::replace(&mut entry.noted_use, period) != period {
                self.unsaved_use.insert(id.clone());
            }
        }
    }

    /// The servers that have been listed as evicted for long enough.
    pub fn long_evicted(&self, now: Now) -> impl Iterator<Item = &ServerId> {
        let evicted_at = |id| Some(self.entries.get(id)?.eviction()?.at);
        let is_due = move |at| now.wall.since(at) >= EVICTED_FOR;
        self.agenda.evicted.iter().filter(move |&id| evicted_at(id).is_some_and(is_due))
    }
}
