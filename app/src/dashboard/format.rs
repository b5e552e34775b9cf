//! Formats numbers, times and states for people to read.

use std::time::Duration;

use lb_core::model::{
    BreakerState, NodeName, NodeState, NodeVerdict, NodeView, PoolView, ServerState, ServerView,
    Source, Timestamp,
};

use super::data::ServerRow;

/// `1,234,567`
pub fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// A value below 10 gets one decimal, unless that decimal is 0.
pub fn number(value: f64) -> String {
    match (value * 10.0).round() as u64 {
        tenths @ 1..100 if tenths % 10 > 0 => format!("{}.{}", tenths / 10, tenths % 10),
        _ => count(value.round() as u64),
    }
}

/// `share` is from 0 to 1. The result is 0% or 100% only if the share is exactly that.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        ..=0.0 => "0%".to_owned(),
        ..0.05 => "<0.1%".to_owned(),
        99.5..99.999 => "99%".to_owned(),
        percent => format!("{}%", number(percent)),
    }
}

/// A percentage, or a dash for `None`.
pub fn share(share: Option<f64>) -> String {
    share.map_or("–".to_owned(), percent)
}

pub fn healthy_count(pool: &PoolView) -> String {
    format!("{} of {} healthy", count(pool.healthy as u64), count(pool.servers as u64))
}

pub fn millis(millis: f64) -> String {
    match millis {
        ..0.05 => "<0.1 ms".to_owned(),
        ..999.5 => format!("{} ms", number(millis)),
        _ => format!("{} s", number(millis / 1000.0)),
    }
}

pub fn micros(micros: u32) -> String {
    millis(f64::from(micros) / 1000.0)
}

/// `14:03:22`, with the date in front if it is not that of `now`. `zone` is in minutes east of UTC.
pub fn time_of_day(at: Timestamp, now: Timestamp, zone: Option<i64>) -> String {
    let local = |moment: Timestamp| {
        Timestamp::from_unix_millis(
            moment.unix_millis().saturating_add_signed(zone.unwrap_or(0) * 60_000),
        )
        .to_string()
    };
    let (at, now) = (local(at), local(now));
    let date = if at[..10] == now[..10] { String::new() } else { format!("{} ", &at[..10]) };
    format!("{date}{}{}", &at[11..19], if zone.is_some() { "" } else { " UTC" })
}

pub fn sentence(clause: &str) -> String {
    let (first, rest) = clause.split_at_checked(1).unwrap_or(("", clause));
    format!("{}{rest}{}", first.to_ascii_uppercase(), if rest.ends_with('?') { "" } else { "." })
}

pub fn plural(number: impl TryInto<u64>, one: &str, many: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{} {}", count(number), if number == 1 { one } else { many })
}

pub fn duration(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..3600 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

/// The first few names, and how many more there are.
pub fn node_names(nodes: &[NodeName]) -> String {
    const NAMED: usize = 4;
    let named = Vec::from_iter(nodes.iter().take(NAMED).map(NodeName::as_str)).join(", ");
    match nodes.len().saturating_sub(NAMED) {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

pub fn node_status(node: &NodeView, now: Timestamp) -> String {
    let ago = duration(now.since(node.seen_at));
    match node.state {
        NodeState::Live | NodeState::Unknown => node.state.as_str().to_owned(),
        NodeState::Silent => format!("silent for {ago}"),
        NodeState::Stopped => format!("stopped {ago} ago"),
        NodeState::CutOff => format!("no database for {ago}"),
    }
}

/// The reason for some nodes' verdict on a server.
pub fn verdict_reason(view: &NodeVerdict) -> String {
    let verdict = if view.would_evict { " (evicted once all nodes agree)" } else { "" };
    format!("{}{verdict}", view.reason)
}

/// Says that a slow server is in use. For any other server, it returns [`server_outlook`].
pub fn row_outlook(row: &ServerRow, now: Timestamp) -> Option<String> {
    match row.is_slow_in_use {
        true => Some("Gets requests, because no server is healthy".to_owned()),
        false => server_outlook(&row.view, now),
    }
}

/// What happens next to a server that gets less than its share of requests, or none.
pub fn server_outlook(server: &ServerView, now: Timestamp) -> Option<String> {
    let Some(probing) = server.probing else {
        let content = match (server.state, server.breaker) {
            (ServerState::Evicted, _) => "Comes back by registering again",
            (ServerState::Draining, _) if !server.is_busy() => "No request is left",
            (ServerState::Draining, _) if server.in_flight == 0 => {
                return Some(format!("Waiting for {}", node_names(&server.busy_nodes)));
            }
            (ServerState::Healthy, BreakerState::Open) => {
                "Resting, until a few trial requests succeed"
            }
            (ServerState::Healthy, BreakerState::HalfOpen) => {
                "Back once a few trial requests succeed"
            }
            (ServerState::Healthy, _) if server.quota_left == Some(0) => "Its quota is used up",
            (ServerState::Healthy, _) if server.warming => "Slow start: coming up to its share",
            _ => return None,
        };
        return Some(content.to_owned());
    };
    let next = match probing.next_at.since(now) {
        Duration::ZERO => "Probing now".to_owned(),
        wait => format!("Next probe in {}", duration(wait + Duration::from_millis(999))),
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
    fn numbers_are_formatted_well_at_their_boundaries() {
        assert_eq!([count(999), count(1_000_005)], ["999", "1,000,005"]);
        assert_eq!([0.0, 0.2, 6.0, 9.96, 12_000.4].map(number), ["0", "0.2", "6", "10", "12,000"]);
        assert_eq!(
            [0.0, 0.0001, 0.025, 0.333, 0.9998, 1.0].map(percent),
            ["0%", "<0.1%", "2.5%", "33%", "99%", "100%"]
        );
        assert_eq!([0.3, 999.0, 999.9, 2500.0].map(millis), ["0.3 ms", "999 ms", "1 s", "2.5 s"]);
    }

    #[test]
    fn a_time_shows_its_date_only_on_another_day_in_the_viewers_zone() {
        let [at, now] =
            ["2030-01-31T23:30:00Z", "2030-02-01T00:10:00Z"].map(|text| text.parse().unwrap());
        assert_eq!(
            [None, Some(60)].map(|zone| time_of_day(at, now, zone)),
            ["2030-01-31 23:30:00 UTC", "00:30:00"]
        );
    }
}
