//! Finds the servers that have a problem, and describes each problem.

use std::time::Duration;

use lb_core::model::{BreakerState, ServerState, Timestamp};

use crate::dashboard::{
    data::{Diagnosis, ServerRow, Tone, TrafficStats},
    format,
};

/// An evicted server stays listed for a day, but counts as a problem only for this long.
const RECENT_EVICTION: Duration = Duration::from_secs(15 * 60);
/// A server is slow if its median latency exceeds its pool's by both this factor and this margin.
const SLOW_FACTOR: f64 = 4.0;
const SLOW_MARGIN_MS: f64 = 100.0;
/// A server must reach both limits, so that one stray failure raises no alarm.
const FAILING_SHARE: f64 = 0.02;
const FAILING_COUNT: u32 = 2;
const SILENT_IN_FLIGHT: u32 = 3;

/// Sets the diagnosis of each row. All rows must belong to one pool.
pub fn diagnose(rows: &mut [ServerRow], now: Timestamp) {
    let mut medians: Vec<_> = rows.iter().filter_map(|row| row.figures.millis(0)).collect();
    medians.sort_unstable_by(f64::total_cmp);
    let pool_median = medians.get(medians.len().saturating_sub(1) / 2).copied();
    for row in rows {
        row.trouble = find(row, pool_median, now)
            .map(|(kind, text)| Diagnosis { kind: kind.to_owned(), text });
    }
}

fn find(
    ServerRow { view, figures, .. }: &ServerRow,
    pool_median: Option<f64>,
    now: Timestamp,
) -> Option<(&'static str, String)> {
    let is_out = match view.state {
        ServerState::Unhealthy => true,
        ServerState::Pending => view.probing.is_some_and(|probing| probing.failures > 0),
        ServerState::Evicted => now.since(view.since) < RECENT_EVICTION,
        ServerState::Healthy | ServerState::Draining => false,
    };
    if view.state != ServerState::Healthy {
        return is_out
            .then(|| (view.state.as_str(), format!("is {}: {}", view.state, view.reason)));
    }
    if view.breaker != BreakerState::Closed {
        let kind = if view.breaker == BreakerState::Open { "breaker open" } else { "on trial" };
        return Some((kind, "passes its probes but fails requests".to_owned()));
    }
    if is_failing(figures) {
        return Some((
            "failing",
            format!("fails {} of its requests", format::percent(figures.failed_share())),
        ));
    }
    // If other servers in the pool answer, one unanswered request is enough evidence.
    let has_requests = figures.requests >= if pool_median.is_some() { 1 } else { SILENT_IN_FLIGHT };
    match (figures.millis(0), pool_median) {
        (Some(own), Some(pool_median))
            if own > pool_median * SLOW_FACTOR && own > pool_median + SLOW_MARGIN_MS =>
        {
            let [own, pool_median] = [own, pool_median].map(format::millis);
            Some(("slow", format!("is slow: it usually takes {own}, and its pool {pool_median}")))
        }
        (None, _) if has_requests && view.in_flight >= SILENT_IN_FLIGHT => {
            Some(("silent", "takes requests but does not answer them".to_owned()))
        }
        _ => None,
    }
}

pub fn is_failing(figures: &TrafficStats) -> bool {
    figures.failures >= FAILING_COUNT && figures.failed_share() >= FAILING_SHARE
}

pub fn pool_tone(rows: &[ServerRow]) -> Tone {
    let answers =
        |row: &ServerRow| row.view.state == ServerState::Healthy && row.status().1 != "silent";
    match (rows.iter().any(answers), rows.iter().any(|row| row.trouble.is_some())) {
        (true, false) => Tone::Good,
        (true, true) => Tone::Warn,
        (false, true) => Tone::Bad,
        (false, false) => Tone::Quiet,
    }
}

/// The servers that have a problem, worst first.
pub fn problem_servers<'a>(rows: impl IntoIterator<Item = &'a ServerRow>) -> Vec<&'a ServerRow> {
    let mut rows: Vec<_> = rows.into_iter().filter(|row| row.trouble.is_some()).collect();
    // Requests that are failing now matter most. An evicted server affects no more requests.
    rows.sort_by_key(|row| match row.status().1 {
        "failing" | "silent" => 0,
        "slow" => 2,
        "evicted" => 3,
        _ => 1,
    });
    rows
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{super::frame::example::*, *};

    #[test]
    fn a_healthy_server_is_diagnosed_from_its_requests_and_its_pool() {
        let took = |millis: u32| TrafficStats {
            requests: 100,
            micros: Some([millis * 1000; 3]),
            ..TrafficStats::default()
        };
        for (figures, kind) in [
            (took(500), Some("slow")),
            (took(90), None),
            (TrafficStats { failures: 10, ..took(2) }, Some("failing")),
            (TrafficStats { failures: 1, ..took(2) }, None),
            (TrafficStats { micros: None, ..took(2) }, Some("silent")),
            (TrafficStats::default(), None),
        ] {
            let mut rows =
                frame(vec![server("a", json!({})), server("b", json!({"in_flight": 5}))])
                    .pools
                    .remove(0)
                    .servers;
            (rows[0].figures, rows[1].figures) = (took(2), figures);
            diagnose(&mut rows, Timestamp::default());
            assert_eq!(
                (&rows[0].trouble, rows[1].trouble.as_ref().map(|trouble| &*trouble.kind)),
                (&None, kind)
            );
        }
    }

    #[test]
    fn a_pool_whose_only_server_hangs_has_the_bad_tone() {
        let mut rows = frame(vec![server("a", json!({"in_flight": 5}))]).pools.remove(0).servers;
        for (requests, tone) in [(1, Tone::Good), (5, Tone::Bad)] {
            rows[0].figures.requests = requests;
            diagnose(&mut rows, Timestamp::default());
            assert_eq!(pool_tone(&rows), tone);
        }
    }
}
