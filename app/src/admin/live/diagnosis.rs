//! Who is in trouble, and why.

use std::time::Duration;

use lb_core::model::{BreakerState, ServerState, Timestamp};

use crate::dashboard::{
    data::{Figures, Row, Tone, Trouble},
    format,
};

/// An evicted server stays listed for a day, but is news only for this long.
const EVICTION_IS_NEWS: Duration = Duration::from_secs(15 * 60);
/// A server is slow when its median is both this many times its pool's, and this much more.
const SLOW_FACTOR: f64 = 4.0;
const SLOW_MARGIN_MS: f64 = 100.0;
/// So that one stray failure raises no alarm.
const FAILING_SHARE: f64 = 0.02;
const FAILING_COUNT: u32 = 2;
const SILENT_IN_FLIGHT: u32 = 3;

/// `rows` are one pool's.
pub fn diagnose(rows: &mut [Row], now: Timestamp) {
    let mut medians: Vec<_> = rows.iter().filter_map(|row| row.figures.millis(0)).collect();
    medians.sort_unstable_by(f64::total_cmp);
    let usual = medians.get(medians.len().saturating_sub(1) / 2).copied();
    for row in rows {
        row.trouble =
            find(row, usual, now).map(|(kind, text)| Trouble { kind: kind.to_owned(), text });
    }
}

fn find(
    Row { view, figures, .. }: &Row,
    usual: Option<f64>,
    now: Timestamp,
) -> Option<(&'static str, String)> {
    let is_out = match view.state {
        ServerState::Unhealthy => true,
        ServerState::Pending => view.probing.is_some_and(|probing| probing.failures > 0),
        ServerState::Evicted => now.since(view.since) < EVICTION_IS_NEWS,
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
    // Beside servers that answer, a single request is sign enough.
    let is_asked = figures.requests >= if usual.is_some() { 1 } else { SILENT_IN_FLIGHT };
    match (figures.millis(0), usual) {
        (Some(own), Some(usual)) if own > usual * SLOW_FACTOR && own > usual + SLOW_MARGIN_MS => {
            let [own, usual] = [own, usual].map(format::millis);
            Some(("slow", format!("is slow: it usually takes {own}, and its pool {usual}")))
        }
        (None, _) if is_asked && view.in_flight >= SILENT_IN_FLIGHT => {
            Some(("silent", "takes requests but does not answer them".to_owned()))
        }
        _ => None,
    }
}

pub fn is_failing(figures: &Figures) -> bool {
    figures.failures >= FAILING_COUNT && figures.failed_share() >= FAILING_SHARE
}

pub fn pool_tone(rows: &[Row]) -> Tone {
    let answers =
        |row: &Row| row.view.state == ServerState::Healthy && row.standing().1 != "silent";
    match (rows.iter().any(answers), rows.iter().any(|row| row.trouble.is_some())) {
        (true, false) => Tone::Good,
        (true, true) => Tone::Warn,
        (false, true) => Tone::Bad,
        (false, false) => Tone::Quiet,
    }
}

/// The worst first.
pub fn troubled<'a>(rows: impl IntoIterator<Item = &'a Row>) -> Vec<&'a Row> {
    let mut rows: Vec<_> = rows.into_iter().filter(|row| row.trouble.is_some()).collect();
    // Requests that still fail matter most. An eviction is over and done with.
    rows.sort_by_key(|row| match row.standing().1 {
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
    fn a_healthy_server_is_judged_by_its_requests_and_beside_its_pool() {
        let took = |millis: u32| Figures {
            requests: 100,
            micros: Some([millis * 1000; 3]),
            ..Figures::default()
        };
        for (figures, kind) in [
            (took(500), Some("slow")),
            (took(90), None),
            (Figures { failures: 10, ..took(2) }, Some("failing")),
            (Figures { failures: 1, ..took(2) }, None),
            (Figures { micros: None, ..took(2) }, Some("silent")),
            (Figures::default(), None),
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
    fn a_pool_whose_only_server_hangs_is_in_a_bad_way() {
        let mut rows = frame(vec![server("a", json!({"in_flight": 5}))]).pools.remove(0).servers;
        for (requests, tone) in [(1, Tone::Good), (5, Tone::Bad)] {
            rows[0].figures.requests = requests;
            diagnose(&mut rows, Timestamp::default());
            assert_eq!(pool_tone(&rows), tone);
        }
    }
}
