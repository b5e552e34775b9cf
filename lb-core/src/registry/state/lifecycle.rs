//! How registrations, edits and probe results change a server.

use std::sync::Arc;

use super::{
    Addresses, State,
    entry::{Entry, HealthState},
    pools::{PoolState, Urgency},
};
use crate::{
    model::{
        EventKind, HealthPolicy, ProbeProgress, ServerId, ServerSpec, ServerState, ServerView,
    },
    registry::{
        clock::Now,
        probe_target::{HealthStatus, ProbeTarget, Report},
    },
    store::{Eviction, ServerRecord},
    upstream::Backend,
};

/// Why a record was written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    Registered,
    /// An operator enabled the server, which also gives an evicted one another chance.
    Enabled,
    Edited,
    /// The config file has changed.
    Reloaded,
    /// Another node wrote it. No local caller has been told that it is in effect, so the snapshot
    /// can wait.
    OtherNode,
}

impl State {
    /// Applies a record that has been saved.
    pub fn put(&mut self, record: Arc<ServerRecord>, cause: Cause, now: Now) {
        let is_claim = self.claims_address(&record, cause);
        self.put_record(record.clone(), cause, now);
        if is_claim {
            self.claim_address(&record, now);
        }
    }

    /// Whether writing `record` brings a server to an address at which it was not being probed.
    pub fn claims_address(&self, record: &ServerRecord, cause: Cause) -> bool {
        self.entries.get(&record.id).is_none_or(|entry| {
            let is_gone = entry.eviction().is_some_and(|eviction| !eviction.in_outage);
            entry.record.spec.url != record.spec.url
                || (is_gone && !matches!(cause, Cause::Edited | Cause::OtherNode))
        })
    }

    fn put_record(&mut self, record: Arc<ServerRecord>, cause: Cause, now: Now) {
        let (id, pool) = (record.id.clone(), record.spec.pool.clone());
        let Some(old) = self.entries.get(&id).map(|entry| entry.record.clone()) else {
            let kind = EventKind::Registered { server: id, url: record.spec.url.clone() };
            self.events.record(now.wall, &pool, kind);
            let urgency =
                if cause == Cause::OtherNode { Urgency::Debounced } else { Urgency::Immediate };
            return self.add(record, None, urgency, now);
        };
        if let Some(change) = describe_change(&old, &record) {
            self.events.record(
                now.wall,
                &pool,
                EventKind::ServerChanged { server: id.clone(), change },
            );
        }
        let pool_shared = (old != record).then(|| {
            self.address_claims.add(&record.spec.url);
            self.address_claims.remove(&old.spec.url, &id);
            self.pools.leave(&old, Urgency::Immediate);
            self.pools.join(&record, Urgency::Immediate)
        });
        let policy = self.pools.policy_for(&record.spec);
        let (address_policy, revision) = (self.address_policy.clone(), self.revision());
        self.update(&id, now, |entry| {
            let moved = (&old.spec.url, &old.spec.pool) != (&record.spec.url, &pool);
            let was_evicted = entry.eviction().is_some();
            let revived = was_evicted && !matches!(cause, Cause::Edited | Cause::OtherNode);
            let undrained = !was_evicted && old.is_drained() && !record.is_drained();
            let is_back = matches!(cause, Cause::Registered | Cause::Enabled)
                && (std::mem::take(&mut entry.is_leaving) || entry.would_evict);
            // A reload keeps what is known of a server's health.
            let kind = |policy: &HealthPolicy| (policy.kind, policy.options().is_grpc);
            let probe_kind_changed =
                !was_evicted && cause != Cause::Reloaded && kind(&entry.policy) != kind(&policy);
            if let Some(pool_shared) = pool_shared.filter(|_| moved) {
                let used = entry.quota_use(now);
                entry.backend.retire();
                entry.backend =
                    Backend::new(id.clone(), record.spec.url.clone(), pool_shared, address_policy);
                entry.restore_quota_use(used, now);
            }
            if moved || revived || undrained || is_back || probe_kind_changed {
                entry.reset_health(&policy);
                entry.note_registration(now);
            }
            // Whether a server can be evicted is fixed when its probe target is created.
            let has_new_source = old.source != record.source;
            if has_new_source {
                entry.stop_probing();
            }
            entry.set_policy(policy);
            (entry.record, entry.revision) = (record, revision);
            if cause == Cause::Registered || revived || has_new_source {
                on_registration(entry, now);
            }
        });
    }

    /// Stops new requests to a server that has asked to leave.
    pub fn begin_leaving(&mut self, id: &ServerId, now: Now) -> Option<ServerView> {
        let revision = self.revision();
        self.update(id, now, |entry| {
            if !std::mem::replace(&mut entry.is_leaving, true) {
                entry.revision = revision;
            }
        });
        self.server(id, now)
    }

    /// Marks the pending servers at these addresses as healthy, as if they had passed a probe.
    pub fn mark_healthy(&mut self, passed: &Addresses, reason: &str, now: Now) {
        let is_due = |entry: &&Entry| {
            let ServerSpec { pool, url, .. } = &entry.record.spec;
            entry.state() == ServerState::Pending && passed.contains(&(pool.clone(), url.clone()))
        };
        let due = self.entries.values().filter(is_due).map(|entry| entry.record.id.clone());
        for id in due.collect::<Vec<_>>() {
            self.update(&id, now, |entry| {
                entry.health = HealthState::Healthy(reason.to_owned());
                entry.stop_probing();
            });
        }
    }

    /// Marks the pending servers at these addresses as slow, as if a probe had timed out.
    pub fn mark_slow(&self, slow: &Addresses) {
        for entry in self.entries.values().filter(|it| it.state() == ServerState::Pending) {
            let ServerSpec { pool, url, .. } = &entry.record.spec;
            if slow.contains(&(pool.clone(), url.clone())) {
                entry.backend.record_timeout();
            }
        }
    }

    pub fn report_probe(&mut self, probe_target: &ProbeTarget, report: Report, now: Now) {
        let id = probe_target.backend.id();
        let Some(entry) = self.entries.get(id).filter(|_| !probe_target.ended.is_cancelled())
        else {
            return;
        };
        let never_passed = entry.claimed_at.is_some_and(|at| !entry.has_passed_after(at));
        let reason = match report.reason {
            Some(reason) if report.condition == HealthStatus::Evicted && never_passed => {
                format!("{reason}; if it needs longer to start, set `health.start_period`")
            }
            reason => reason.unwrap_or_else(|| entry.reason().to_owned()),
        };
        let health = match (report.condition, &entry.health) {
            (HealthStatus::Healthy, HealthState::Healthy(_))
            | (HealthStatus::Evicted, HealthState::Evicted(_)) => entry.health.clone(),
            (HealthStatus::Pending, _) => HealthState::Pending(reason),
            (HealthStatus::Healthy, _) => HealthState::Healthy(reason),
            (HealthStatus::Unhealthy, _) => HealthState::Unhealthy(reason),
            // In a cluster this is only a vote. See `evict_by_consensus`.
            (HealthStatus::Evicted, _) if self.cluster.is_some() => HealthState::Unhealthy(reason),
            (HealthStatus::Evicted, _) => self.evicted(entry, reason, now),
        };
        self.update(id, now, |entry| {
            entry.would_evict =
                report.condition == HealthStatus::Evicted && report.passes_left.is_none();
            entry.health = health;
            entry.probing = (report.condition != HealthStatus::Healthy).then(|| ProbeProgress {
                failures: report.failures,
                failures_left: report.failures_left,
                passes_left: report.passes_left,
                next_at: now.wall.plus(report.next_probe),
            });
        });
        if let Some(claim) = self.entries.get(id).and_then(|it| self.address_claims.displacing(it))
        {
            self.evict(id, Eviction::address_taken(&claim.by, now.wall), now);
        }
    }

    /// The state of a server that is evicted because it has failed its probes.
    pub(super) fn evicted(&self, entry: &Entry, reason: String, now: Now) -> HealthState {
        let pool = self.pools.get(&entry.record.spec.pool);
        let in_outage = !pool.is_some_and(PoolState::has_usable_server);
        HealthState::Evicted(Eviction { at: now.wall, reason, in_outage })
    }
}

pub(super) fn on_registration(entry: &mut Entry, now: Now) {
    entry.renew_lease(now);
    entry.note_registration(now);
    entry.probe_now();
}

/// Describes the differences that affect traffic, such as "weight 1 → 5".
fn describe_change(old: &ServerRecord, new: &ServerRecord) -> Option<String> {
    let fields = |record: &ServerRecord| {
        [
            ("url", record.spec.url.to_string()),
            ("pool", record.spec.pool.to_string()),
            ("weight", record.weight().to_string()),
            ("backup", record.is_backup().to_string()),
            ("max_connections", record.max_connections().map_or("none".into(), |n| n.to_string())),
            ("quota", record.quota().map_or("none".into(), |quota| quota.to_string())),
        ]
    };
    let changes: Vec<_> = std::iter::zip(fields(old), fields(new))
        .filter(|(before, after)| before != after)
        .map(|((field, before), (_, after))| format!("{field} {before} → {after}"))
        .collect();
    (!changes.is_empty()).then(|| changes.join(", "))
}
