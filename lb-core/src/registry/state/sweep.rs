//! Periodic checks for stalls, expired leases, starved pools, breaker changes, finished drains and
//! unsaved quota use.

use std::time::Duration;

use super::{
    State,
    entry::{Entry, HealthState},
};
use crate::{
    model::{BreakerState, EventKind, ServerId, ServerState, Timestamp},
    registry::clock::Now,
    store::Eviction,
};

/// How long an evicted server stays listed.
const EVICTION_RETENTION: Duration = Duration::from_secs(24 * 60 * 60);

/// A shorter stall is not worth a line in the log.
const MIN_LOGGED_STALL: Duration = Duration::from_secs(1);

impl State {
    /// Notices if the balancer has been stalled. No renewal could arrive during a stall, so each
    /// lease is extended by its length.
    pub fn tick(&mut self, now: Now) {
        let Some(stall) = self.pools.stall_clock.tick(now.instant) else { return };
        if stall >= MIN_LOGGED_STALL {
            let seconds = stall.as_secs_f64();
            tracing::warn!(
                "the balancer was stalled for {seconds:.1} s, which counts against no server"
            );
        }
        for entry in self.entries.values_mut() {
            // A renewal that came after the stall needs no extension.
            let whole_lease = entry.record.spec.ttl.map(|ttl| now.instant + ttl.get());
            entry.lease_ends =
                entry.lease_ends.zip(whole_lease).map(|(end, most)| most.min(end + stall));
        }
    }

    /// While a pool's requests find no healthy server, probes its servers without waiting for their
    /// backoff.
    pub fn probe_starved_pools(&mut self, now: Now) {
        for pool in self.pools.all_mut() {
            for id in pool.due_for_extra_probe(now.instant) {
                let failed = self.entries.get(&id).filter(|it| it.state() != ServerState::Healthy);
                if let Some(target) = failed.and_then(|entry| entry.probe_target.as_ref()) {
                    target.probe_now.notify_one();
                }
            }
        }
    }

    /// Evicts the servers whose lease has expired on this process's clock. A cluster uses the
    /// database's clock instead.
    pub fn expire_leases(&mut self, now: Now) {
        let is_due = self.sweep_index.next_expiry.is_some_and(|first| first <= now.instant);
        if self.is_suspended || !is_due {
            return;
        }
        let lease_expired = |entry: &&Entry| entry.lease_ends.is_some_and(|end| end <= now.instant);
        let expired =
            self.entries.values().filter(lease_expired).map(|entry| entry.record.id.clone());
        expired.collect::<Vec<_>>().iter().for_each(|id| self.expire_lease(id, now));
        self.sweep_index.next_expiry =
            self.entries.values().filter_map(|entry| entry.lease_ends).min();
    }

    /// Evicts a server whose lease has expired. Only a new registration brings it back.
    pub fn expire_lease(&mut self, id: &ServerId, now: Now) {
        self.update(id, now, |entry| {
            entry.lease_ends = None;
            let is_final = entry.eviction().is_some_and(|eviction| !eviction.in_outage);
            if let Some(ttl) = entry.record.spec.ttl.filter(|_| !is_final) {
                let reason = format!("lease lapsed: not registered again within {ttl}");
                entry.health =
                    HealthState::Evicted(Eviction { at: now.wall, reason, in_outage: false });
            }
        });
    }

    /// Whether anything waits to be saved, events included.
    pub fn needs_commit(&self, now: Now) -> bool {
        self.has_pending_writes(now) || !self.events.is_saved()
    }

    /// Whether the registry has changes of its own to save, apart from events.
    pub fn has_pending_writes(&self, now: Now) -> bool {
        !self.unsaved_evictions.is_empty()
            || !self.unsaved_quotas.is_empty()
            || self.expired_evictions(now).next().is_some()
            || self.cluster.as_ref().is_some_and(|cluster| cluster.has_evictions)
    }

    /// Emits events for what workers have caused: breakers that opened or closed, and drains that
    /// finished.
    pub fn emit_traffic_events(&mut self, now: Now) {
        for pool in self.pools.all().filter(|pool| pool.pool_shared.take_breaker_opened()) {
            self.sweep_index.in_transition.extend(pool.members().cloned());
        }
        self.sweep_index.in_transition.retain(|id| {
            let Some(entry) = self.entries.get_mut(id) else { return false };
            entry.backend.end_slow_start_if_due(now.instant);
            let mut emit = |kind| self.events.record(now.wall, &entry.record.spec.pool, kind);
            let is_open = entry.backend.breaker_state() != BreakerState::Closed;
            match (std::mem::replace(&mut entry.reported_breaker_open, is_open), is_open) {
                (false, true) => emit(EventKind::BreakerOpened { server: id.clone() }),
                (true, false) => emit(EventKind::BreakerClosed { server: id.clone() }),
                _ => {}
            }
            let is_draining = entry.state() == ServerState::Draining && !entry.reported_drained;
            if is_draining && entry.backend.in_flight() == 0 {
                emit(EventKind::Drained { server: id.clone() });
                entry.reported_drained = true;
            }
            is_open || is_draining || entry.backend.slow_start.is_active()
        });
    }

    /// Marks for saving each quota that has been used since the last call.
    pub fn mark_quotas_unsaved(&mut self) {
        for (id, entry) in
            self.entries.iter_mut().filter(|(_, entry)| entry.record.quota().is_some())
        {
            let period = entry.backend.quota.period();
            if std::mem::replace(&mut entry.marked_quota_period, period) != period {
                self.unsaved_quotas.insert(id.clone());
            }
        }
    }

    /// The servers that have been listed as evicted for long enough.
    pub fn expired_evictions(&self, now: Now) -> impl Iterator<Item = &ServerId> {
        let is_due = move |(at, _): &&(Timestamp, _)| now.wall.since(*at) >= EVICTION_RETENTION;
        self.sweep_index.evicted.iter().take_while(is_due).map(|(_, id)| id)
    }
}
