//! Starts a task for each server that needs probing, and bounds how many probes run at once.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::{
    task::JoinSet,
    time::{Instant, timeout},
};

use super::{
    dns::refresh_addresses,
    probe::{ProbeResult, probe},
    schedule::{Schedule, probe_loop},
};
use crate::{
    metrics::Limit,
    net::{ConcurrencyLimit, Resolver, descriptors},
    registry::{HealthStatus, ProbeTarget, Registry, Report},
};

/// The gap between first probes that are due together, as after a restart. 10,000 probes take 2 s.
const FIRST_PROBE_SPACING: Duration = Duration::from_micros(200);

/// Probes the registry's servers and looks up their host names, until the registry stops.
pub async fn watch_servers(registry: Registry, resolver: Resolver) {
    let (mut tasks, first_tick) = (JoinSet::new(), Instant::now());
    let concurrency = Arc::new(ConcurrencyLimit::new(descriptors::max_probes(), Limit::Probes));
    while let Some(targets) = registry.next_probe_targets().await {
        while tasks.try_join_next().is_some() {}
        let now = Instant::now();
        for (index, target) in (0..).zip(targets) {
            let (registry, resolver) = (registry.clone(), resolver.clone());
            let concurrency = concurrency.clone();
            tasks.spawn(async move {
                let send = || logged_probe(&target, &concurrency);
                let report = |report| registry.report_probe(&target, report);
                let schedule =
                    Schedule { first_probe: now + FIRST_PROBE_SPACING * index, first_tick };
                let rng = rand::make_rng::<rand::rngs::SmallRng>();
                tokio::select! {
                    () = target.ended.cancelled() => {}
                    () = refresh_addresses(&resolver, &target) => {}
                    () = probe_loop(&target, schedule, send, skip_repeats(report), rng) => {}
                }
            });
        }
    }
}

/// Nearly every report says that a healthy server has passed again. The registry does not need those.
fn skip_repeats(mut report: impl FnMut(Report)) -> impl FnMut(Report) {
    let mut was_passing = false;
    move |outcome| {
        let is_passing = outcome.condition == HealthStatus::Healthy && outcome.failures == 0;
        if !(std::mem::replace(&mut was_passing, is_passing) && is_passing) {
            report(outcome);
        }
    }
}

async fn logged_probe(target: &ProbeTarget, concurrency: &ConcurrencyLimit) -> ProbeResult {
    let backend = &target.backend;
    if !backend.is_resolved() && !Box::pin(wait_for_lookup(target)).await {
        return ProbeResult::NotSent(Some("waiting for the look-up of its host name".to_owned()));
    }
    // The probe's timeout starts only when it has its turn.
    let _turn = concurrency.acquire(backend.probe_log.is_failing()).await;
    let began = Instant::now();
    let result = probe(target).await;
    let failure = match &result {
        ProbeResult::Pass => None,
        ProbeResult::Fail(reason) | ProbeResult::TimedOut(reason) => Some(reason.as_str()),
        ProbeResult::NotSent(_) => return result,
    };
    backend.probe_log.record(SystemTime::now().into(), failure, began.elapsed());
    result
}

/// Returns false if the first look-up of the server's name takes longer than a probe may.
async fn wait_for_lookup(target: &ProbeTarget) -> bool {
    let limit = target.policy.load().timeout;
    timeout(limit, target.backend.addresses()).await.is_ok()
}
