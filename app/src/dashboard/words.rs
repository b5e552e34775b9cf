//! Figures and states as people read them.

use std::time::Duration;

use lb_core::model::{BreakerState, ServerState, ServerView, Source, Timestamp};

/// `1,234,567`
pub fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// A count over `seconds`, per second, with a decimal while it is small.
pub fn rate(events: u64, seconds: usize) -> String {
    let tenths = events * 10 / seconds.max(1) as u64;
    match tenths {
        1..100 => format!("{}.{}", tenths / 10, tenths % 10),
        _ => count(tenths / 10),
    }
}

/// Never rounds to 0 or 100 unless it is exactly that.
pub fn percent(part: u64, whole: u64) -> u64 {
    match part {
        0 => 0,
        _ if part >= whole => 100,
        _ => ((part * 100 + whole / 2) / whole).clamp(1, 99),
    }
}

pub fn plural(number: impl TryInto<u64>, one: &str, many: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{} {}", count(number), if number == 1 { one } else { many })
}

pub fn length(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..3600 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

/// What happens next to a server that gets less than its share, or nothing.
pub fn outlook(server: &ServerView, now: Timestamp) -> Option<String> {
    let Some(probing) = server.probing else {
        let words = match (server.state, server.breaker) {
            (ServerState::Evicted, _) => "Comes back by registering again",
            (ServerState::Draining, _) if server.in_flight == 0 => "No request is left",
            (ServerState::Healthy, BreakerState::Open) => {
                "Its requests keep failing, so it is resting"
            }
            (ServerState::Healthy, BreakerState::HalfOpen) => "Getting a few trial requests",
            (ServerState::Healthy, _) if server.quota_left == Some(0) => "Its quota is used up",
            (ServerState::Healthy, _) if server.warming => "Slow start: coming up to its share",
            _ => return None,
        };
        return Some(words.to_owned());
    };
    let next = match probing.next_at.since(now) {
        Duration::ZERO => "Probing now".to_owned(),
        wait => format!("Next probe in {}", length(wait + Duration::from_millis(999))),
    };
    let then = match (probing.passes_left, probing.failures_left) {
        (Some(passes), _) => format!("back after {}", plural(passes, "more pass", "more passes")),
        (None, Some(failures)) => {
            format!("evicted after {}", plural(failures, "more failure", "more failures"))
        }
        (None, None) if server.source == Source::Config => "never evicted".to_owned(),
        (None, None) => "rejoins once it passes".to_owned(),
    };
    Some(format!("{next} · {then}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_read_well_at_their_edges() {
        assert_eq!([count(999), count(1_000_005)], ["999", "1,000,005"]);
        assert_eq!([rate(0, 0), rate(1, 5), rate(60_000, 5)], ["0", "0.2", "12,000"]);
        let shares = [percent(0, 0), percent(1, 9999), percent(1, 3), percent(9998, 9999)];
        assert_eq!(shares, [0, 1, 33, 99]);
    }
}
