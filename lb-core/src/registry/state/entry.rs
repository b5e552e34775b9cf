//! One server at run time: its record, its health and its lease.

use std::{collections::HashMap, sync::Arc};

use tokio::time::Instant;

use crate::{
    balance::Member,
    model::{
        HealthPolicy, ProbeKind, ProbeProgress, ServerId, ServerState, ServerView, Source,
        Timestamp,
    },
    registry::{
        clock::Now,
        probe_target::{HealthStatus, ProbeTarget},
    },
    store::{Eviction, QuotaUse, ServerRecord},
    upstream::{Backend, PoolMember, quota::QuotaPeriod},
};

pub(crate) type Entries = HashMap<ServerId, Entry>;

pub(crate) struct Entry {
    pub record: Arc<ServerRecord>,
    pub backend: Arc<Backend>,
    pub policy: Arc<HealthPolicy>,
    pub health: HealthState,
    pub since: Timestamp,
    pub probing: Option<ProbeProgress>,
    pub lease_ends: Option<Instant>,
    /// When the server last claimed its address, if that was since the balancer started.
    pub claimed_at: Option<Instant>,
    pub last_registration: Option<LastRegistration>,
    pub probe_target: Option<ProbeTarget>,
    /// The server has asked for no more requests. Unlike a drain, this ends when the server
    /// registers again.
    pub is_leaving: bool,
    /// This node's probes say that the server should be evicted. In a cluster the other nodes must
    /// agree.
    pub would_evict: bool,
    /// The revision at which the server last changed. Another node's report on the server counts
    /// only if that node had seen this revision.
    pub revision: u64,
    /// What the event log has reported so far. Workers open breakers and finish requests without
    /// telling the registry, so the sweep compares with these two flags.
    pub reported_breaker_open: bool,
    pub reported_drained: bool,
    /// The quota use when it was last marked for saving.
    pub marked_quota_period: QuotaPeriod,
}

#[derive(Clone, Copy)]
pub(crate) struct LastRegistration {
    pub at: Instant,
    /// The server was not passing its probes at the time.
    pub was_down: bool,
}

/// A [`HealthStatus`] with its reason.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum HealthState {
    Pending(String),
    Healthy(String),
    Unhealthy(String),
    Evicted(Eviction),
}

impl HealthState {
    /// The state of a server whose health is not known yet.
    pub fn initial(policy: &HealthPolicy) -> Self {
        match policy.kind {
            ProbeKind::Off => Self::Healthy("health checks are off".to_owned()),
            _ => Self::Pending("waiting for its first probe".to_owned()),
        }
    }

    pub fn status(&self) -> HealthStatus {
        match self {
            Self::Pending(_) => HealthStatus::Pending,
            Self::Healthy(_) => HealthStatus::Healthy,
            Self::Unhealthy(_) => HealthStatus::Unhealthy,
            Self::Evicted(_) => HealthStatus::Evicted,
        }
    }
}

impl Entry {
    pub fn new(
        record: Arc<ServerRecord>,
        policy: HealthPolicy,
        backend: Arc<Backend>,
        health: HealthState,
        now: Now,
    ) -> Self {
        let mut entry = Self {
            backend,
            is_leaving: false,
            would_evict: false,
            revision: 0,
            reported_breaker_open: false,
            reported_drained: record.is_drained(),
            marked_quota_period: QuotaPeriod::default(),
            record,
            policy: Arc::new(policy),
            health,
            since: now.wall,
            probing: None,
            lease_ends: None,
            claimed_at: None,
            last_registration: None,
            probe_target: None,
        };
        entry.since = entry.eviction().map_or(now.wall, |eviction| eviction.at);
        entry.renew_lease(now);
        entry
    }

    pub fn eviction(&self) -> Option<&Eviction> {
        match &self.health {
            HealthState::Evicted(eviction) => Some(eviction),
            _ => None,
        }
    }

    pub fn state(&self) -> ServerState {
        match self.health {
            HealthState::Evicted(_) => ServerState::Evicted,
            _ if self.record.is_drained() || self.is_leaving => ServerState::Draining,
            HealthState::Pending(_) => ServerState::Pending,
            HealthState::Healthy(_) => ServerState::Healthy,
            HealthState::Unhealthy(_) => ServerState::Unhealthy,
        }
    }

    pub fn reason(&self) -> &str {
        match &self.health {
            HealthState::Evicted(eviction) => &eviction.reason,
            _ if self.record.edits.drain == Some(true) => "drained by an operator",
            _ if self.record.is_drained() => "drained in the config file",
            _ if self.is_leaving => "it has asked to leave",
            HealthState::Pending(reason)
            | HealthState::Healthy(reason)
            | HealthState::Unhealthy(reason) => reason,
        }
    }

    pub fn needs_probes(&self) -> bool {
        !self.record.is_drained() && self.eviction().is_none_or(|eviction| eviction.in_outage)
    }

    pub fn renew_lease(&mut self, now: Now) {
        self.lease_ends = self.record.spec.ttl.map(|ttl| now.instant + ttl.get());
    }

    /// Notes that the server, or an operator, has just said that the server is at its address.
    pub fn note_registration(&mut self, now: Now) {
        let was_down =
            !matches!(self.health, HealthState::Healthy(_)) || self.backend.evidence.has_failed();
        self.last_registration = Some(LastRegistration { at: now.instant, was_down });
    }

    pub fn has_passed_after(&self, time: Instant) -> bool {
        self.backend.evidence.has_passed_after(time)
    }

    pub fn start_probing(&mut self) -> ProbeTarget {
        let evictable = self.record.source == Source::Registered;
        let probe_target = ProbeTarget::new(
            self.backend.clone(),
            self.policy.clone(),
            self.health.status(),
            evictable,
        );
        self.probe_target.insert(probe_target).clone()
    }

    /// Keeps the probe target, and so its count of failures, unless the probe schedule changes. A
    /// server may send a new probe header, such as a token, with every registration.
    pub fn set_policy(&mut self, policy: HealthPolicy) {
        let schedule = |policy: &HealthPolicy| (policy.kind, policy.interval, policy.backoff);
        if schedule(&self.policy) != schedule(&policy) {
            self.stop_probing();
        }
        self.policy = Arc::new(policy);
        if let Some(probe_target) = &self.probe_target {
            probe_target.policy.store(self.policy.clone());
        }
    }

    pub fn stop_probing(&mut self) {
        (self.probing, self.would_evict) = (None, false);
        if let Some(probe_target) = self.probe_target.take() {
            probe_target.ended.cancel();
        }
    }

    /// Makes the server pass a probe before it gets traffic again.
    pub fn reset_health(&mut self, policy: &HealthPolicy) {
        self.health = HealthState::initial(policy);
        self.backend.evidence.reset();
        self.stop_probing();
    }

    /// If the server is pending or unhealthy, asks for a probe before its backoff is over.
    pub fn probe_now(&self) {
        if let (Some(probe_target), HealthState::Pending(_) | HealthState::Unhealthy(_)) =
            (&self.probe_target, &self.health)
        {
            probe_target.probe_now.notify_one();
        }
    }

    pub fn member(&self) -> PoolMember {
        PoolMember {
            candidate: Member {
                name: self.record.id.as_arc().clone(),
                weight: self.record.weight(),
                labels: self.record.spec.labels.clone(),
            },
            state: self.state(),
            backend: self.backend.clone(),
            backup: self.record.is_backup(),
            max_connections: self.record.max_connections(),
            quota: self.record.quota(),
        }
    }

    pub fn quota_use(&self, now: Now) -> QuotaUse {
        self.backend.quota.save(self.backend.pool_shared.millis(now.instant), now.wall)
    }

    pub fn restore_quota_use(&self, used: QuotaUse, now: Now) {
        self.backend.quota.restore(used, self.backend.pool_shared.millis(now.instant), now.wall);
    }

    pub fn view(&self, now: Now) -> ServerView {
        let (record, millis) = (&self.record, self.backend.pool_shared.millis(now.instant));
        ServerView {
            id: record.id.clone(),
            url: record.spec.url.clone(),
            pool: record.spec.pool.clone(),
            weight: record.weight(),
            state: self.state(),
            reason: self.reason().to_owned(),
            since: self.since,
            breaker: self.backend.breaker_state(),
            warming: self.backend.is_usable() && self.backend.slow_start.is_active(),
            in_flight: self.backend.in_flight(),
            busy_nodes: Vec::new(),
            requests: self.backend.requests(),
            failures: self.backend.failures(),
            backup: record.is_backup(),
            max_connections: record.max_connections(),
            quota: record.quota(),
            quota_left: record.quota().map(|quota| self.backend.quota.remaining(quota, millis)),
            ttl: record.spec.ttl,
            labels: record.spec.labels.clone(),
            source: record.source,
            edited: record.edits.fields(),
            check: self.policy.to_string(),
            probing: self.probing,
            registered_at: record.registered_at,
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.stop_probing();
        self.backend.retire();
    }
}
