//! How a server's life answers to registrations, edits and probes.

use std::sync::Arc;

use crate::registry::{
    Addresses, Condition, Now, Report, Watch,
    state::State,
    state::entry::{Entry, Life},
    state::pools::{Haste, PoolState},
};
use crate::{
    model::{
        EventKind, ProbeProgress, Registration, ServerId, ServerSpec, ServerState, ServerView,
        Source,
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
    /// The file has changed.
    Reloaded,
    /// On another node, so no caller here has been told that it is in force.
    Elsewhere,
}

impl State {
    /// The server that a registration speaks of, if it would change nothing that is stored.
    pub fn unchanged_by(&self, registration: &Registration) -> Option<Arc<ServerRecord>> {
        let record = self.catalog.find(registration)?;
        let entry = self.entries.get(&record.id)?;
        let is_saved = Arc::ptr_eq(record, &entry.record) && !self.unsaved.contains(&record.id);
        let is_same = match record.source {
            Source::Registered => record.spec == registration.spec,
            Source::Config => record.registration.as_ref() == Some(&registration.spec),
        };
        let is_out = entry.eviction().is_some() || entry.would_evict || entry.is_leaving;
        (is_saved && is_same && !is_out).then(|| record.clone())
    }

    /// Takes such a registration.
    pub fn renew(&mut self, id: &ServerId, now: Now) -> Option<ServerView> {
        let entry = self.entries.get_mut(id)?;
        heard_from(entry, now);
        self.server(id, now)
    }

    /// Puts a record that is now on disk into effect.
    pub fn put(&mut self, record: Arc<ServerRecord>, cause: Cause, now: Now) {
        let (id, pool) = (record.id.clone(), record.spec.pool.clone());
        let Some(old) = self.entries.get(&id).map(|entry| entry.record.clone()) else {
            let kind = EventKind::Registered { server: id, url: record.spec.url.clone() };
            self.events.record(now.wall, &pool, kind);
            let haste = if cause == Cause::Elsewhere { Haste::Soon } else { Haste::Now };
            return self.add(record, None, haste, now);
        };
        if let Some(change) = describe_change(&old, &record) {
            self.events.record(
                now.wall,
                &pool,
                EventKind::ServerChanged { server: id.clone(), change },
            );
        }
        let pool_shared = (old != record).then(|| {
            self.pools.leave(&old);
            self.pools.join(&record, Haste::Now)
        });
        let policy = self.pools.policy_for(&record.spec);
        let (address_policy, revision) = (self.address_policy.clone(), self.revision());
        self.update(&id, now, |entry| {
            let moved = (&old.spec.url, &old.spec.pool) != (&record.spec.url, &pool);
            let was_evicted = entry.eviction().is_some();
            let revived = was_evicted && !matches!(cause, Cause::Edited | Cause::Elsewhere);
            let undrained = !was_evicted && old.is_drained() && !record.is_drained();
            let is_back = matches!(cause, Cause::Registered | Cause::Enabled)
                && (std::mem::take(&mut entry.is_leaving) || entry.would_evict);
            // A reload keeps what is known of a server's health.
            let probe_kind_changed =
                !was_evicted && cause != Cause::Reloaded && entry.policy.kind != policy.kind;
            if let Some(pool_shared) = pool_shared.filter(|_| moved) {
                let used = entry.quota_use(now);
                entry.backend.set_draining(false);
                entry.backend.withdraw(false);
                entry.backend =
                    Backend::new(id.clone(), record.spec.url.clone(), pool_shared, address_policy);
                entry.restore_quota_use(used, now);
            }
            if moved || revived || undrained || is_back || probe_kind_changed {
                entry.start_over(&policy);
            }
            // Whether a server can be evicted is settled when its watch starts.
            let has_new_source = old.source != record.source;
            if has_new_source {
                entry.end_watch();
            }
            entry.set_policy(policy);
            (entry.record, entry.revision) = (record, revision);
            if cause == Cause::Registered || revived || has_new_source {
                heard_from(entry, now);
            }
        });
    }

    /// Sends a server nothing new, at its own wish.
    pub fn begin_leaving(&mut self, id: &ServerId, now: Now) -> Option<ServerView> {
        let revision = self.revision();
        self.update(id, now, |entry| {
            if !std::mem::replace(&mut entry.is_leaving, true) {
                entry.revision = revision;
            }
        });
        self.server(id, now)
    }

    /// Lets pending servers at these addresses have traffic, as if they had passed a probe.
    pub fn vouch(&mut self, proven: &Addresses, reason: &str, now: Now) {
        let is_due = |entry: &&Entry| {
            let ServerSpec { pool, url, .. } = &entry.record.spec;
            entry.state() == ServerState::Pending && proven.contains(&(pool.clone(), url.clone()))
        };
        let due = self.entries.values().filter(is_due).map(|entry| entry.record.id.clone());
        for id in due.collect::<Vec<_>>() {
            self.update(&id, now, |entry| {
                entry.life = Life::Healthy(reason.to_owned());
                entry.end_watch();
            });
        }
    }

    pub fn report(&mut self, watch: &Watch, report: Report, now: Now) {
        let id = watch.backend.id();
        let Some(entry) = self.entries.get(id).filter(|_| !watch.ended.is_cancelled()) else {
            return;
        };
        let reason = report.reason.unwrap_or_else(|| entry.reason().to_owned());
        let life = match (report.condition, &entry.life) {
            (Condition::Healthy, Life::Healthy(_)) | (Condition::Evicted, Life::Evicted(_)) => {
                entry.life.clone()
            }
            (Condition::Pending, _) => Life::Pending(reason),
            (Condition::Healthy, _) => Life::Healthy(reason),
            (Condition::Unhealthy, _) => Life::Unhealthy(reason),
            (Condition::Evicted, _) if self.fleet.is_some() => Life::Unhealthy(reason),
            (Condition::Evicted, _) => self.evicted(entry, reason, now),
        };
        self.update(id, now, |entry| {
            entry.would_evict =
                report.condition == Condition::Evicted && report.passes_left.is_none();
            entry.life = life;
            entry.probing = (report.condition != Condition::Healthy).then(|| ProbeProgress {
                failures: report.failures,
                failures_left: report.failures_left,
                passes_left: report.passes_left,
                next_at: now.wall.plus(report.next_probe),
            });
        });
    }

    /// For failing its probes.
    pub fn evicted(&self, entry: &Entry, reason: String, now: Now) -> Life {
        let pool = self.pools.get(&entry.record.spec.pool);
        let in_outage = !pool.is_some_and(PoolState::has_usable_server);
        Life::Evicted(Eviction { at: now.wall, reason, in_outage })
    }
}

fn heard_from(entry: &mut Entry, now: Now) {
    entry.renew_lease(now);
    entry.nudge();
}

/// The differences that bear on traffic, such as "weight 1 → 5".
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
