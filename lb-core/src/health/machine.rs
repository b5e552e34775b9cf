//! The health state machine for one server. It takes probe results, and returns the server's status
//! and the time until the next probe.

use std::time::Duration;

use rand::{Rng, RngExt};

use crate::{
    model::{HealthPolicy, ProbeKind},
    registry::{HealthStatus, Report},
};

/// The result of one probe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Probe {
    Pass,
    Fail(String),
    /// The balancer could not send the probe, which says nothing about the server.
    NotSent,
}

#[derive(Clone, Debug)]
pub struct Health {
    status: HealthStatus,
    evictable: bool,
    /// Passes in a row.
    passes: u32,
    /// While healthy, failures in a row. Otherwise, failures since it went out of rotation.
    failures: u32,
    /// How many of `failures` do not count towards eviction.
    excused: u32,
    /// False until one probe's delay has been chosen at random. That spreads out servers that were
    /// first probed at the same time.
    is_staggered: bool,
}

impl Health {
    pub fn new(status: HealthStatus, evictable: bool) -> Self {
        Self { status, evictable, passes: 0, failures: 0, excused: 0, is_staggered: false }
    }

    pub fn status(&self) -> HealthStatus {
        self.status
    }

    /// Applies one probe result and says when to probe next.
    pub fn observe(&mut self, probe: Probe, policy: &HealthPolicy, rng: &mut impl Rng) -> Report {
        let reason = match probe {
            Probe::Pass => self.pass(policy),
            Probe::Fail(reason) => {
                self.fail(policy);
                Some(reason)
            }
            Probe::NotSent => None,
        };
        self.report(reason, policy, rng)
    }

    /// Applies a failure that takes the server out of rotation and backs off, but brings its
    /// eviction no closer.
    pub(super) fn observe_excused(
        &mut self,
        reason: String,
        policy: &HealthPolicy,
        rng: &mut impl Rng,
    ) -> Report {
        self.excused += u32::from(self.status != HealthStatus::Healthy && self.failures < u32::MAX);
        self.observe(Probe::Fail(reason), policy, rng)
    }

    /// Notes a probe that had no result, or whose failure does not count. `reason` is only shown.
    pub(super) fn observe_nothing(
        &mut self,
        reason: Option<String>,
        policy: &HealthPolicy,
        rng: &mut impl Rng,
    ) -> Report {
        self.report(reason.filter(|_| self.status != HealthStatus::Healthy), policy, rng)
    }

    /// Notes the failure of an extra probe. It ends a run of passes, and changes nothing else.
    pub(super) fn forget_passes(&mut self) {
        self.passes = 0;
    }

    /// Handles a request's failure to connect. A healthy server becomes unhealthy without waiting
    /// for probes.
    pub fn connect_failed(
        &mut self,
        reason: String,
        policy: &HealthPolicy,
        rng: &mut impl Rng,
    ) -> Report {
        if self.status == HealthStatus::Healthy {
            self.enter(HealthStatus::Unhealthy);
        }
        self.report(Some(reason), policy, rng)
    }

    fn enter(&mut self, status: HealthStatus) {
        *self = Self::new(status, self.evictable);
    }

    fn pass(&mut self, policy: &HealthPolicy) -> Option<String> {
        self.passes = self.passes.saturating_add(1);
        let reason = match self.status {
            HealthStatus::Healthy => {
                self.failures = 0;
                return None;
            }
            HealthStatus::Pending => "passed a probe".to_owned(),
            _ if self.passes < policy.healthy_after => return None,
            _ if self.passes == 1 => "passed a probe".to_owned(),
            _ => format!("passed {} probes in a row", self.passes),
        };
        self.enter(HealthStatus::Healthy);
        Some(reason)
    }

    fn fail(&mut self, policy: &HealthPolicy) {
        self.passes = 0;
        self.failures = self.failures.saturating_add(1);
        let can_evict = self.can_evict(policy);
        match self.status {
            HealthStatus::Healthy if self.failures >= policy.unhealthy_after => {
                self.enter(HealthStatus::Unhealthy);
            }
            HealthStatus::Pending if !can_evict && self.failures >= policy.unhealthy_after => {
                self.status = HealthStatus::Unhealthy;
            }
            HealthStatus::Pending | HealthStatus::Unhealthy
                if can_evict && self.failures - self.excused >= policy.evict_after =>
            {
                self.status = HealthStatus::Evicted;
            }
            _ => {}
        }
    }

    fn can_evict(&self, policy: &HealthPolicy) -> bool {
        self.evictable && policy.kind != ProbeKind::Off
    }

    fn report(
        &mut self,
        reason: Option<String>,
        policy: &HealthPolicy,
        rng: &mut impl Rng,
    ) -> Report {
        let is_out = matches!(self.status, HealthStatus::Pending | HealthStatus::Unhealthy);
        let is_recovering = self.status != HealthStatus::Healthy && self.passes > 0;
        Report {
            condition: self.status,
            reason,
            failures: self.failures,
            failures_left: (is_out && self.can_evict(policy))
                .then(|| policy.evict_after.saturating_sub(self.failures - self.excused)),
            passes_left: is_recovering.then(|| policy.healthy_after.saturating_sub(self.passes)),
            next_probe: self.next_probe(policy, rng),
        }
    }

    fn next_probe(&mut self, policy: &HealthPolicy, rng: &mut impl Rng) -> Duration {
        let doublings = match self.status {
            HealthStatus::Healthy if !std::mem::replace(&mut self.is_staggered, true) => {
                return policy.interval.mul_f64(rng.random_range(0.1..=1.0));
            }
            HealthStatus::Healthy => return policy.interval.mul_f64(rng.random_range(0.9..=1.1)),
            // The server has begun to pass, so there is no more reason to back off.
            _ if self.passes > 0 => 0,
            HealthStatus::Pending => self.failures.saturating_sub(1),
            HealthStatus::Unhealthy => self.failures,
            HealthStatus::Evicted => u32::MAX,
        };
        let full = policy.backoff.initial.saturating_mul(2_u32.saturating_pow(doublings));
        // Jitter only shortens the delay, so the delay never exceeds `max`.
        full.min(policy.backoff.max).mul_f64(rng.random_range(0.8..=1.0))
    }
}
