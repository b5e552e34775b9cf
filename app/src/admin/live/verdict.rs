//! The one sentence that says whether all is well.

use lb_core::model::{ClusterView, NodeState, ServerState};

use super::{
    diagnosis::{is_failing, problem_servers},
    pool::Pool,
};
use crate::dashboard::{
    data::{ServerRow, Tone, TrafficStats, Verdict},
    format,
};

/// If at least this share of requests fails, it is an outage whatever the servers' states.
const OUTAGE_SHARE: f64 = 0.5;

pub fn verdict(pools: &[Pool], total: &TrafficStats) -> Verdict {
    let in_use = pools.iter().filter(|pool| !pool.servers.is_empty());
    let (drills, real): (Vec<_>, Vec<_>) = in_use.partition(|pool| is_drill(pool));
    let drill = drills.first().map(|pool| {
        let worst = problem_servers(&pool.servers)
            .first()
            .and_then(|row| Some((&row.view.id, row.trouble.as_ref()?)));
        let detail = worst.map(|(id, trouble)| format!(": {id} {}", trouble.text));
        (
            Tone::Busy,
            format!("Pool {} is a drill{}", pool.row.view.name, detail.unwrap_or_default()),
        )
    });
    let failing = format!("{} of requests fail", format::percent(total.failed_share()));
    // The total includes a drill's requests, which may be meant to fail.
    let fails = drill.is_none() && !real.is_empty() && is_failing(total);
    let is_outage = fails && total.failed_share() >= OUTAGE_SHARE;
    let (tone, text) = match worst_problem(&real) {
        Some((Tone::Warn, cause)) if is_outage => (Tone::Bad, format!("{failing}: {cause}")),
        Some(trouble) => trouble,
        None if fails => (if is_outage { Tone::Bad } else { Tone::Warn }, failing),
        None => drill.unwrap_or_else(|| without_problems(&real)),
    };
    Verdict { tone, text }
}

/// Turns a good verdict into a warning if another node is silent or finds a server unhealthy.
pub fn with_cluster(
    own: Verdict,
    ClusterView { nodes, differences, disputed }: &ClusterView,
) -> Verdict {
    let silent = nodes.iter().filter(|node| node.state == NodeState::Silent);
    let silent = Vec::from_iter(silent.map(|node| node.name.clone()));
    let fault = differences.iter().find_map(|difference| {
        let view = difference.views.iter().find(|view| view.state == ServerState::Unhealthy)?;
        let more = match disputed - 1 {
            0 => String::new(),
            more => format!(" (and the nodes disagree about {more} more)"),
        };
        let nodes = format::node_names(&view.nodes);
        Some(format!("{} is unhealthy for {nodes}: {}{more}", difference.server, view.reason))
    });
    let silence =
        || (!silent.is_empty()).then(|| format!("No word from {}", format::node_names(&silent)));
    match fault.or_else(silence) {
        Some(text) if own.tone > Tone::Warn => Verdict { tone: Tone::Warn, text },
        _ => own,
    }
}

fn is_drill(pool: &Pool) -> bool {
    pool.row.view.name.as_str().starts_with("drill-")
        && pool.servers.iter().all(|row| row.view.labels.is_stub())
}

fn worst_problem(pools: &[&Pool]) -> Option<(Tone, String)> {
    if let Some(pool) = pools.iter().find(|pool| pool.row.tone == Tone::Bad) {
        let state = if count(&[pool], ServerState::Healthy) == 0 {
            "has no healthy server"
        } else {
            "takes requests but answers none"
        };
        return Some((Tone::Bad, format!("Pool {} {state}", pool.row.view.name)));
    }
    let [ServerRow { view, trouble: Some(trouble), .. }, others @ ..] =
        &problem_servers(pools.iter().flat_map(|pool| &pool.servers))[..]
    else {
        return None;
    };
    let others = match others.len() {
        0 => String::new(),
        more => format!(" (and {} in trouble)", format::plural(more, "other is", "others are")),
    };
    Some((Tone::Warn, format!("{} {}{others}", view.id, trouble.text)))
}

fn without_problems(pools: &[&Pool]) -> (Tone, String) {
    let Some(first) = pools.first() else {
        return (Tone::Quiet, "No server has joined yet".to_owned());
    };
    if pools.iter().all(|pool| !pool.row.view.routed) {
        return (
            Tone::Warn,
            format!("No route leads to pool {}, and no other has a server", first.row.view.name),
        );
    }
    let rest = [ServerState::Pending, ServerState::Draining, ServerState::Evicted]
        .map(|state| (count(pools, state), state));
    let rest: String = rest
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, state)| format!(", {count} {state}"))
        .collect();
    match count(pools, ServerState::Healthy) {
        0 => (Tone::Quiet, format!("No server is healthy{rest}")),
        healthy => {
            let healthy = format::plural(healthy, "server is", "servers are");
            (Tone::Good, format!("All is well: {healthy} healthy{rest}"))
        }
    }
}

fn count(pools: &[&Pool], state: ServerState) -> usize {
    pools.iter().flat_map(|pool| &pool.servers).filter(|row| row.view.state == state).count()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{super::frame::example::*, *};

    #[test]
    fn failing_requests_are_an_outage_unless_a_drill_sends_them() {
        let verdict_for = |pool, failures| {
            let unhealthy = json!({"pool": pool, "state": "unhealthy", "labels": {"stub": "true"}});
            let pools = frame(vec![server("a", json!({})), server("b", unhealthy)]).pools;
            verdict(&pools, &TrafficStats { requests: 10, failures, ..TrafficStats::default() })
        };
        assert_eq!(verdict_for("default", 2).tone, Tone::Warn);
        assert_eq!(
            verdict_for("default", 9).text,
            "90% of requests fail: b is unhealthy: status 503"
        );
        assert_eq!(
            verdict_for("drill-1", 9).text,
            "Pool drill-1 is a drill: b is unhealthy: status 503"
        );
    }

    #[test]
    fn the_verdict_names_the_worst() {
        let verdict_for = |states: [&str; 3]| {
            let servers = ["a", "b", "c"]
                .into_iter()
                .zip(states)
                .map(|(id, state)| server(id, json!({"state": state})));
            frame(servers.collect()).verdict.text
        };
        assert_eq!(
            verdict_for(["healthy", "healthy", "draining"]),
            "All is well: 2 servers are healthy, 1 draining"
        );
        assert_eq!(
            verdict_for(["healthy", "evicted", "unhealthy"]),
            "c is unhealthy: status 503 (and 1 other is in trouble)"
        );
        assert_eq!(
            verdict_for(["draining", "evicted", "unhealthy"]),
            "Pool default has no healthy server"
        );
    }
}
