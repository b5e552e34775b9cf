//! Health checks with the default settings, on a paused clock.

use std::{cell::RefCell, sync::Arc, time::Duration};

use rand::{SeedableRng, rngs::SmallRng};
use tokio::time::{Instant, sleep, timeout};

use super::{Health, Probe, ProbeResult, Schedule, probe_loop};
use crate::{
    model::{HealthPolicy, ProbeKind},
    registry::{
        HealthStatus::{self, *},
        ProbeTarget, Report,
    },
    upstream::Backend,
};

fn target(status: HealthStatus) -> ProbeTarget {
    ProbeTarget {
        backend: Backend::new(
            "a".parse().unwrap(),
            "a".parse().unwrap(),
            Arc::default(),
            crate::upstream::AddressPolicy::new(&Default::default()),
        ),
        policy: Arc::default(),
        status,
        evictable: true,
        ended: Default::default(),
        probe_now: Default::default(),
    }
}

/// Probes `target` for `seconds`. `is_up(second)` decides each probe's result. Returns the reports
/// with their times.
async fn simulate(
    target: &ProbeTarget,
    seconds: u64,
    is_up: impl Fn(f64) -> bool,
) -> Vec<(f64, Report)> {
    let result = |second| match is_up(second) {
        true => ProbeResult::Pass,
        false => ProbeResult::Fail("status 500".into()),
    };
    simulate_results(target, seconds, result).await
}

async fn simulate_results(
    target: &ProbeTarget,
    seconds: u64,
    result: impl Fn(f64) -> ProbeResult,
) -> Vec<(f64, Report)> {
    let start = Instant::now();
    let reports = RefCell::new(Vec::new());
    let send = || async { result(start.elapsed().as_secs_f64()) };
    let report = |report| reports.borrow_mut().push((start.elapsed().as_secs_f64(), report));
    let schedule = Schedule { first_probe: start, first_tick: start };
    let work = probe_loop(target, schedule, send, report, SmallRng::seed_from_u64(7));
    timeout(Duration::from_secs(seconds), work).await.unwrap_err();
    reports.into_inner()
}

fn statuses(reports: &[(f64, Report)]) -> Vec<HealthStatus> {
    reports.iter().map(|(_, report)| report.condition).collect()
}

fn first(reports: &[(f64, Report)], status: HealthStatus) -> usize {
    reports.iter().position(|(_, report)| report.condition == status).unwrap()
}

/// Checks the gaps between reports against their lengths before jitter.
fn assert_gaps(reports: &[(f64, Report)], full: &[f64]) {
    assert!(reports.len() > full.len());
    for (pair, full) in reports.windows(2).zip(full) {
        let gap = pair[1].0 - pair[0].0;
        assert!((full * 0.8..=full + 0.002).contains(&gap), "{gap} s where {full} s was due");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_server_is_probed_at_once_and_one_pass_admits_it() {
    let reports = simulate(&target(Pending), 60, |_| true).await;
    assert_eq!((reports[0].0, reports[0].1.condition), (0.0, Healthy));
    assert!((29..=32).contains(&reports.len()), "{} probes in a minute", reports.len());
}

#[tokio::test(start_paused = true)]
async fn a_healthy_server_is_probed_on_a_shared_tick() {
    let reports = simulate(&target(Pending), 60, |_| true).await;
    let millis = Vec::from_iter(reports.iter().map(|(at, _)| (at * 1000.0).round() as u64));
    assert!(millis.len() > 20 && millis.iter().all(|at| at % 10 == 0), "{millis:?}");
}

#[tokio::test(start_paused = true)]
async fn a_server_that_dies_turns_unhealthy_backs_off_and_is_evicted() {
    let reports = simulate(&target(Pending), 200, |second| second < 10.0).await;
    let unhealthy = first(&reports, Unhealthy);
    let failed_while_healthy = reports[..unhealthy].iter().filter(|(at, _)| *at >= 10.0).count();
    assert_eq!(failed_while_healthy, 1);
    assert_eq!(first(&reports, Evicted), unhealthy + 6);
    assert_gaps(&reports[unhealthy..], &[1.0, 2.0, 4.0, 8.0, 16.0, 30.0, 30.0, 30.0]);

    let left: Vec<_> = reports[unhealthy..][..7].iter().map(|(_, r)| r.failures_left).collect();
    assert_eq!(left, [Some(6), Some(5), Some(4), Some(3), Some(2), Some(1), None]);
    assert_eq!(reports[unhealthy].1.reason.as_deref(), Some("status 500"));
}

#[tokio::test(start_paused = true)]
async fn a_server_that_never_passes_stays_pending_until_evicted() {
    let reports = simulate(&target(Pending), 40, |_| false).await;
    assert_eq!(statuses(&reports), [Pending, Pending, Pending, Pending, Pending, Evicted]);
    assert_gaps(&reports, &[1.0, 2.0, 4.0, 8.0, 16.0]);
}

#[tokio::test(start_paused = true)]
async fn two_passes_bring_a_server_back_from_unhealthy_or_an_outage() {
    for status in [Unhealthy, Evicted] {
        let reports = simulate(&target(status), 40, |second| second > 0.0).await;
        assert_eq!(statuses(&reports[..3]), [status, status, Healthy]);
        assert_eq!(reports[1].1.passes_left, Some(1));
        assert_gaps(&reports[1..], &[1.0]);
        assert_eq!(reports[2].1.reason.as_deref(), Some("passed 2 probes in a row"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_from_the_file_is_never_evicted() {
    let reports =
        simulate(&ProbeTarget { evictable: false, ..target(Pending) }, 3600, |_| false).await;
    assert!(statuses(&reports[1..]).iter().all(|&status| status == Unhealthy));
    assert_gaps(&reports[5..], &[30.0; 100]);
}

#[tokio::test(start_paused = true)]
async fn a_refused_request_starts_the_backoff_even_with_checks_off() {
    let policy = Arc::new(HealthPolicy { kind: ProbeKind::Off, ..HealthPolicy::default() });
    let target = ProbeTarget { policy: Arc::new(policy.into()), ..target(Healthy) };
    let refuse = async {
        sleep(Duration::from_secs(100)).await;
        target.backend.mark_unreachable("connection refused".into());
    };
    let (reports, ()) = tokio::join!(simulate(&target, 400, |_| false), refuse);
    assert_eq!((reports[0].0, reports[0].1.reason.as_deref()), (100.0, Some("connection refused")));
    assert!(statuses(&reports).iter().all(|&status| status == Unhealthy));
    assert_gaps(&reports, &[1.0, 2.0, 4.0]);
}

#[tokio::test(start_paused = true)]
async fn heartbeats_speed_up_a_return_and_never_an_eviction() {
    let with_heartbeats = async |up_from: f64| {
        let target = target(Unhealthy);
        let heartbeats = async {
            for _ in 0..1000 {
                sleep(Duration::from_millis(100)).await;
                target.probe_now.notify_one();
            }
        };
        tokio::join!(simulate(&target, 100, |second| second >= up_from), heartbeats).0
    };
    let returning = with_heartbeats(40.0).await;
    assert!(returning[first(&returning, Healthy)].0 < 41.0);
    let dead = with_heartbeats(f64::MAX).await;
    assert_gaps(&dead, &[2.0, 4.0, 8.0, 16.0, 30.0]);
}

#[tokio::test(start_paused = true)]
async fn timeouts_in_an_outage_back_off_but_only_real_failures_evict() {
    let target = target(Unhealthy);
    target.backend.set_enabled(true);
    let result = |second| match second < 300.0 {
        true => ProbeResult::TimedOut("no answer".into()),
        false => ProbeResult::Fail("connection refused".into()),
    };
    let reports = simulate_results(&target, 600, result).await;
    assert_gaps(&reports, &[2.0, 4.0, 8.0, 16.0, 30.0, 30.0]);
    let first_refusal = reports.iter().position(|(at, _)| *at >= 300.0).unwrap();
    assert_eq!(reports[first_refusal - 1].1.failures_left, Some(6));
    assert_eq!(first(&reports, Evicted), first_refusal + 5);
}

#[tokio::test(start_paused = true)]
async fn failures_count_only_after_the_start_period() {
    let starting = || {
        let settings = serde_json::from_str(r#"{"start_period": "1m"}"#).unwrap();
        let policy = Arc::new(HealthPolicy::resolve(&settings, &Default::default()));
        ProbeTarget { policy: Arc::new(policy.into()), ..target(Pending) }
    };
    let slow_to_start = simulate(&starting(), 60, |second| second >= 45.0).await;
    assert!((45.0..=46.0).contains(&slow_to_start[first(&slow_to_start, Healthy)].0));
    assert_eq!(slow_to_start[0].1.reason.as_deref(), Some("still starting: status 500"));

    let dead = simulate(&starting(), 120, |_| false).await;
    assert_eq!(first(&dead, Evicted), dead.iter().position(|(at, _)| *at >= 60.0).unwrap() + 5);
    let started = simulate(&starting(), 20, |second| second < 5.0).await;
    assert_eq!(started.last().unwrap().1.condition, Unhealthy, "a pass ends the period");
}

#[test]
fn a_lone_failure_or_a_probe_that_was_not_sent_changes_nothing() {
    let (policy, mut rng) = (HealthPolicy::default(), SmallRng::seed_from_u64(1));
    let mut health = Health::new(Healthy, true);
    let probes = [Probe::Fail("status 500".into()), Probe::NotSent, Probe::NotSent, Probe::Pass];
    for probe in probes.into_iter().cycle().take(40) {
        assert_eq!(health.observe(probe, &policy, &mut rng).condition, Healthy);
    }
}

#[test]
fn servers_that_start_together_drift_apart() {
    let (policy, mut rng) = (HealthPolicy::default(), SmallRng::seed_from_u64(1));
    let mut per_200_ms = [0; 11];
    for _ in 0..1000 {
        let report = Health::new(Pending, true).observe(Probe::Pass, &policy, &mut rng);
        per_200_ms[report.next_probe.as_millis() as usize / 200] += 1;
    }
    assert!(per_200_ms.iter().all(|&probes| probes < 150), "{per_200_ms:?}");
}
