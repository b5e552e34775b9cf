//! Schedules probes and passes on what the state machine makes of them.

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
    registry::{Condition, Registry, Report, Watch},
};

/// The gap between first probes that fall due together, as after a restart: 10,000 take 2 s.
const STAGGER: Duration = Duration::from_micros(200);
/// The least time from a probe to one that a registration prompts.
const NUDGE_GAP: Duration = Duration::from_millis(250);
/// Healthy servers are probed on beats, of which an interval has this many. Probes that go out
/// together share their wake-ups, and cost far less than each would alone.
const BEATS: u32 = 200;

/// Probes the registry's servers and looks up their host names, until the registry stops.
pub async fn watch_servers(registry: Registry, resolver: Resolver) {
    let (mut tasks, first_beat) = (JoinSet::new(), Instant::now());
    while let Some(watches) = registry.next_watches().await {
        while tasks.try_join_next().is_some() {}
        let now = Instant::now();
        for (place, watch) in (0..).zip(watches) {
            let (registry, resolver) = (registry.clone(), resolver.clone());
            tasks.spawn(async move {
                let mut was_healthy = false;
                let report = |report: Report| {
                    let is_healthy = report.condition == Condition::Healthy;
                    // Nearly every report says that all is still well, which the registry need not hear.
                    if !(std::mem::replace(&mut was_healthy, is_healthy) && is_healthy) {
                        registry.report(&watch, report);
                    }
                };
                let times = Times { first_probe: now + STAGGER * place, first_beat };
                let rng = rand::make_rng::<rand::rngs::SmallRng>();
                tokio::select! {
                    () = watch.ended.cancelled() => {}
                    () = refresh_addresses(&resolver, &watch) => {}
                    () = follow(&watch, times, || logged_probe(&watch), report, rng) => {}
                }
            });
        }
    }
}

async fn logged_probe(watch: &Watch) -> Probe {
    let began = Instant::now();
    let result = probe(watch).await;
    let failure = match &result {
        Probe::Pass => None,
        Probe::Fail(reason) => Some(reason.as_str()),
        Probe::NotSent => return result,
    };
    watch.backend.probe_log.record(SystemTime::now().into(), failure, began.elapsed());
    result
}

#[derive(Clone, Copy)]
pub(super) struct Times {
    pub first_probe: Instant,
    /// The same for all servers.
    pub first_beat: Instant,
}

impl Times {
    /// The last beat that is not after `due`.
    fn beat_before(self, due: Instant, interval: Duration) -> Instant {
        let late = (due - self.first_beat).as_nanos().checked_rem((interval / BEATS).as_nanos());
        due - Duration::from_nanos(late.unwrap_or(0) as u64)
    }
}

/// Follows one server until dropped.
pub(super) async fn follow<F: Future<Output = Probe>>(
    watch: &Watch,
    times: Times,
    send: impl Fn() -> F,
    mut report: impl FnMut(Report),
    mut rng: impl Rng,
) {
    let mut health = Health::new(watch.condition, watch.evictable);
    let (mut due, mut rested) = (times.first_probe, times.first_probe);
    loop {
        let policy = &*watch.policy.load_full();
        let is_healthy = health.condition() == Condition::Healthy;
        let next_probe = async {
            tokio::select! {
                biased;
                () = sleep_until(due) => (send().await, true),
                () = nudged(watch, rested), if !is_healthy => (send().await, false),
            }
        };
        let outcome = tokio::select! {
            reason = watch.backend.wait_unreachable(), if is_healthy => {
                Some(health.connect_failed(reason, policy, &mut rng))
            }
            (probe, was_due) = next_probe, if !is_healthy || policy.kind != ProbeKind::Off => {
                // An extra probe can only help: heartbeats must not hasten an eviction.
                (was_due || probe == Probe::Pass).then(|| health.observe(probe, policy, &mut rng))
            }
        };
        rested = Instant::now() + NUDGE_GAP;
        if let Some(outcome) = outcome {
            due = Instant::now() + outcome.next_probe;
            if outcome.condition == Condition::Healthy {
                due = times.beat_before(due, policy.interval);
            }
            report(outcome);
        }
    }
}

async fn nudged(watch: &Watch, not_before: Instant) {
    watch.nudge.notified().await;
    sleep_until(not_before).await;
}
