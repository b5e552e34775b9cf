//! Schedules probes and passes on what the state machine makes of them.

use std::{io, time::Duration};

use rand::Rng;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{Health, Probe, probe};
use crate::{
    model::ProbeKind,
    registry::{Condition, Registry, Report, Watch},
};

/// The gap between first probes that fall due together, as after a restart: 10,000 take 2 s.
const STAGGER: Duration = Duration::from_micros(200);
/// The least time from a probe to one that a registration prompts.
const NUDGE_GAP: Duration = Duration::from_millis(250);

/// Starts a task that probes the registry's servers until the registry stops.
pub fn watch_servers(registry: Registry) -> io::Result<()> {
    tokio::spawn(supervise(registry, probe::client().map_err(io::Error::other)?));
    Ok(())
}

async fn supervise(registry: Registry, client: reqwest::Client) {
    let mut tasks = JoinSet::new();
    while let Some(watches) = registry.next_watches().await {
        while tasks.try_join_next().is_some() {}
        let now = Instant::now();
        for (place, watch) in (0..).zip(watches) {
            let (registry, client) = (registry.clone(), client.clone());
            tasks.spawn(async move {
                let send = || probe::probe(&client, watch.backend.url(), &watch.policy);
                let report = |report| registry.report(&watch, report);
                let rng = rand::make_rng::<rand::rngs::SmallRng>();
                let work = follow(&watch, now + STAGGER * place, send, report, rng);
                watch.ended.run_until_cancelled(work).await;
            });
        }
    }
}

/// Follows one server until dropped.
pub(super) async fn follow<F: Future<Output = Probe>>(
    watch: &Watch,
    first_probe: Instant,
    send: impl Fn() -> F,
    mut report: impl FnMut(Report),
    mut rng: impl Rng,
) {
    let policy = &watch.policy;
    let mut health = Health::new(watch.condition, watch.evictable);
    let mut due = first_probe;
    let mut rested = first_probe;
    loop {
        let is_healthy = health.condition() == Condition::Healthy;
        let next_probe = async {
            tokio::select! {
                biased;
                () = sleep_until(due) => (send().await, true),
                () = nudged(watch, rested), if !is_healthy => (send().await, false),
            }
        };
        let outcome = tokio::select! {
            reason = watch.backend.tripped(), if is_healthy => {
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
            report(outcome);
        }
    }
}

async fn nudged(watch: &Watch, not_before: Instant) {
    watch.nudge.notified().await;
    sleep_until(not_before).await;
}
