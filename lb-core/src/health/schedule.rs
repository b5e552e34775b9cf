//! Decides when one server is probed, and how much each result counts against it.

use std::time::Duration;

use rand::Rng;
use tokio::time::{Instant, sleep_until};

use super::{Health, Probe, probe::ProbeResult};
use crate::{
    model::{HealthPolicy, ProbeKind},
    registry::{HealthStatus, ProbeTarget, Report},
    upstream::Backend,
};

/// The minimum time from one probe to an extra probe that the registry asks for.
const MIN_EXTRA_PROBE_GAP: Duration = Duration::from_millis(250);
/// Healthy servers are probed on shared ticks, and each interval has this many. Probes that go out
/// together share their wake-ups, and so cost far less CPU time.
const TICKS_PER_INTERVAL: u32 = 200;

#[derive(Clone, Copy)]
pub(crate) struct Schedule {
    pub first_probe: Instant,
    /// The origin of the ticks, which is the same for all servers.
    pub first_tick: Instant,
}

impl Schedule {
    /// The last tick that is not after `due`.
    fn tick_before(self, due: Instant, interval: Duration) -> Instant {
        let late = (due - self.first_tick)
            .as_nanos()
            .checked_rem((interval / TICKS_PER_INTERVAL).as_nanos());
        due - Duration::from_nanos(late.unwrap_or(0) as u64)
    }
}

/// Probes one server until the future is dropped.
pub(crate) async fn probe_loop<F: Future<Output = ProbeResult>>(
    target: &ProbeTarget,
    schedule: Schedule,
    send: impl Fn() -> F,
    mut report: impl FnMut(Report),
    mut rng: impl Rng,
) {
    let (backend, mut health) = (&*target.backend, Health::new(target.status, target.evictable));
    let (mut due, mut extra_probe_at) = (schedule.first_probe, schedule.first_probe);
    loop {
        let policy = &*target.policy.load_full();
        let is_healthy = health.status() == HealthStatus::Healthy;
        let next_probe = async {
            let was_due = tokio::select! {
                biased;
                () = sleep_until(due) => true,
                () = probe_requested(target, extra_probe_at), if !is_healthy => false,
            };
            (was_due, Instant::now(), send().await)
        };
        let outcome = tokio::select! {
            biased;
            reason = backend.wait_unreachable(), if is_healthy => {
                Some(health.connect_failed(reason, policy, &mut rng))
            }
            (was_due, sent_at, result) = next_probe, if !is_healthy || policy.kind != ProbeKind::Off => {
                record_evidence(backend, &result, sent_at);
                if was_due || result == ProbeResult::Pass {
                    let age = sent_at - schedule.first_probe;
                    Some(judge(&mut health, result, backend, age, policy, &mut rng))
                } else {
                    // An extra probe that fails must not speed up an eviction.
                    if !matches!(result, ProbeResult::NotSent(_)) {
                        health.forget_passes();
                    }
                    None
                }
            }
        };
        extra_probe_at = Instant::now() + MIN_EXTRA_PROBE_GAP;
        if let Some(outcome) = outcome {
            due = Instant::now() + outcome.next_probe;
            if outcome.condition == HealthStatus::Healthy {
                due = schedule.tick_before(due, policy.interval);
            }
            report(outcome);
        }
    }
}

async fn probe_requested(target: &ProbeTarget, not_before: Instant) {
    target.probe_now.notified().await;
    sleep_until(not_before).await;
}

fn record_evidence(backend: &Backend, result: &ProbeResult, sent_at: Instant) {
    match result {
        ProbeResult::Pass => backend.evidence.record_pass(sent_at),
        ProbeResult::Fail(_) => backend.evidence.record_failure(),
        ProbeResult::TimedOut(_) => backend.record_timeout(),
        ProbeResult::NotSent(_) => {}
    }
}

/// Passes a result to the state machine. `age` is the time since the server's first probe.
fn judge(
    health: &mut Health,
    result: ProbeResult,
    backend: &Backend,
    age: Duration,
    policy: &HealthPolicy,
    rng: &mut impl Rng,
) -> Report {
    let is_starting = health.status() == HealthStatus::Pending
        && policy.options().start_period.is_some_and(|period| age < period.get());
    // A pool with no healthy server sends its requests to the slow ones, so those must stay.
    let is_needed = || backend.is_slow() && !backend.pool_shared.has_usable_server();
    match result {
        ProbeResult::Pass => health.observe(Probe::Pass, policy, rng),
        ProbeResult::NotSent(reason) => health.observe_nothing(reason, policy, rng),
        ProbeResult::Fail(reason) | ProbeResult::TimedOut(reason) if is_starting => {
            health.observe_nothing(Some(format!("still starting: {reason}")), policy, rng)
        }
        ProbeResult::TimedOut(reason) if is_needed() => health.observe_excused(reason, policy, rng),
        ProbeResult::Fail(reason) | ProbeResult::TimedOut(reason) => {
            health.observe(Probe::Fail(reason), policy, rng)
        }
    }
}
