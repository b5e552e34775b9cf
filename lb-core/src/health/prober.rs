//! Schedules probes, and reports the state machine's results to the registry.

use std::time::{Duration, SystemTime};

use rand::Rng;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{Health, Probe, dns::refresh_addresses, probe::probe};
use crate::{
    model::ProbeKind,
    net::Resolver,
    registry::{HealthStatus, ProbeTarget, Registry, Report},
};

/// The gap between first probes that are due together, as after a restart. 10,000 probes take 2 s.
const FIRST_PROBE_SPACING: Duration = Duration::from_micros(200);
/// The minimum time from one probe to an extra probe that a registration asks for.
const MIN_EXTRA_PROBE_GAP: Duration = Duration::from_millis(250);
/// Healthy servers are probed on shared ticks, and each interval has this many. Probes that go out
/// together share their wake-ups, and so cost far less CPU time.
const TICKS_PER_INTERVAL: u32 = 200;

/// Probes the registry's servers and looks up their host names, until the registry stops.
pub async fn watch_servers(registry: Registry, resolver: Resolver) {
    let (mut tasks, first_tick) = (JoinSet::new(), Instant::now());
    while let Some(targets) = registry.next_probe_targets().await {
        while tasks.try_join_next().is_some() {}
        let now = Instant::now();
        for (index, target) in (0..).zip(targets) {
            let (registry, resolver) = (registry.clone(), resolver.clone());
            tasks.spawn(async move {
                let mut was_healthy = false;
                let report = |report: Report| {
                    let is_healthy = report.condition == HealthStatus::Healthy;
                    // Nearly every report says that a healthy server is still healthy. The registry
                    // does not need those.
                    if !(std::mem::replace(&mut was_healthy, is_healthy) && is_healthy) {
                        registry.report_probe(&target, report);
                    }
                };
                let schedule =
                    Schedule { first_probe: now + FIRST_PROBE_SPACING * index, first_tick };
                let rng = rand::make_rng::<rand::rngs::SmallRng>();
                tokio::select! {
                    () = target.ended.cancelled() => {}
                    () = refresh_addresses(&resolver, &target) => {}
                    () = probe_loop(&target, schedule, || logged_probe(&target), report, rng) => {}
                }
            });
        }
    }
}

async fn logged_probe(target: &ProbeTarget) -> Probe {
    let began = Instant::now();
    let result = probe(target).await;
    let failure = match &result {
        Probe::Pass => None,
        Probe::Fail(reason) => Some(reason.as_str()),
        Probe::NotSent => return result,
    };
    target.backend.probe_log.record(SystemTime::now().into(), failure, began.elapsed());
    result
}

#[derive(Clone, Copy)]
pub(super) struct Schedule {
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
pub(super) async fn probe_loop<F: Future<Output = Probe>>(
    target: &ProbeTarget,
    schedule: Schedule,
    send: impl Fn() -> F,
    mut report: impl FnMut(Report),
    mut rng: impl Rng,
) {
    let mut health = Health::new(target.status, target.evictable);
    let (mut due, mut extra_probe_at) = (schedule.first_probe, schedule.first_probe);
    loop {
        let policy = &*target.policy.load_full();
        let is_healthy = health.status() == HealthStatus::Healthy;
        let next_probe = async {
            tokio::select! {
                biased;
                () = sleep_until(due) => (send().await, true),
                () = probe_requested(target, extra_probe_at), if !is_healthy => (send().await, false),
            }
        };
        let outcome = tokio::select! {
            reason = target.backend.wait_unreachable(), if is_healthy => {
                Some(health.connect_failed(reason, policy, &mut rng))
            }
            (probe, was_due) = next_probe, if !is_healthy || policy.kind != ProbeKind::Off => {
                // An extra probe counts only if it passes, because frequent registrations must not
                // speed up an eviction.
                (was_due || probe == Probe::Pass).then(|| health.observe(probe, policy, &mut rng))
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
