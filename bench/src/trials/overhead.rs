//! What a request's CPU time grows by when the balancer has more to look after.

use super::{USUAL_LOAD, cost::Cost};
use crate::{
    Result, admin,
    peers::{Peer, Setup},
    report::{Report, Series, verdict},
    rig::{Rig, take_turns},
};

const COLUMNS: [&str; 5] = ["", "CPU µs per request", "ratio", "µs off the worker", "requests/s"];
/// Each takes a while to set up.
const MOST_SERVER_ROUNDS: u32 = 5;

pub async fn dashboards(rig: &Rig) -> Result<Report> {
    let server = format!("/servers/127.0.0.1-{}", rig.origin.busy()[0]);
    let pages = ["/", "/pools/default", &server, "/requests", "/events"].map(str::to_owned);
    let proxy = Peer::Steelyard.start(rig, Setup::default()).await?;
    // The difference is small beside the noise, so it gets twice the rounds.
    let entrants = [&[][..], &pages];
    let costs = take_turns(2 * rig.rounds, &entrants, async |pages| {
        admin::while_watching(proxy.admin, pages, Cost::measure(rig, &proxy, USUAL_LOAD)).await
    });
    let costs = costs.await?;
    Ok(Report {
        title: "Five dashboards open",
        columns: COLUMNS.into(),
        rows: vec![row("none", &costs[0], &costs[0]), row("five", &costs[1], &costs[0])],
        verdict: verdict("Five against none", ratio(&costs[1], &costs[0]).median(), 1.03, "×"),
    })
}

/// The servers without traffic are healthy backups in the same pool.
pub async fn servers(rig: &Rig) -> Result<Report> {
    let entrants = [
        ("Steelyard, 10", Peer::Steelyard, 10, None),
        ("Steelyard, 10,000", Peer::Steelyard, 10_000, None),
        ("the same, probed every 30 s", Peer::Steelyard, 10_000, Some(30)),
        ("HAProxy, 10", Peer::Haproxy, 10, None),
        ("HAProxy, 10,000", Peer::Haproxy, 10_000, None),
    ];
    let rounds = rig.rounds.min(MOST_SERVER_ROUNDS);
    let costs = take_turns(rounds, &entrants, async |(_, peer, servers, probe_seconds)| {
        let spares = servers - rig.origin.busy().len();
        let proxy = peer.start(rig, Setup { spares, probe_seconds, ..Setup::default() }).await?;
        if peer == Peer::Steelyard {
            admin::until_healthy(proxy.admin, servers).await?;
        }
        // Second probes fall due from a tenth of the interval on, and only then is their rate steady.
        let tenth = f64::from(probe_seconds.unwrap_or(2)) / 10.0;
        tokio::time::sleep(std::time::Duration::from_secs_f64(tenth)).await;
        Cost::measure(rig, &proxy, USUAL_LOAD).await
    });
    let costs = costs.await?;
    let baselines = [0, 0, 0, 3, 3];
    let rows = (0..entrants.len()).map(|n| row(entrants[n].0, &costs[n], &costs[baselines[n]]));
    let judged = |what, n: usize| verdict(what, ratio(&costs[n], &costs[0]).median(), 1.1, "×");
    Ok(Report {
        title: "10,000 servers against 10",
        columns: COLUMNS.into(),
        rows: rows.collect(),
        verdict: [judged("Probed every 2 s", 1), judged("Probed every 30 s", 2)].join("\n"),
    })
}

fn ratio(costs: &[Cost], baseline: &[Cost]) -> Series {
    let cpu = |costs| Series::of(costs, |cost: &Cost| cost.cpu_micros);
    cpu(costs).over(&cpu(baseline))
}

fn row(name: &str, costs: &[Cost], baseline: &[Cost]) -> Vec<String> {
    let has_worker = costs.iter().any(|cost| cost.worker_micros > 0.0);
    let elsewhere = Series::of(costs, |cost| cost.cpu_micros - cost.worker_micros).median();
    vec![
        name.to_owned(),
        format!("{:.1}", Series::of(costs, |cost| cost.cpu_micros)),
        if std::ptr::eq(costs, baseline) {
            String::new()
        } else {
            format!("{:.2}", ratio(costs, baseline))
        },
        if has_worker { format!("{elsewhere:.2}") } else { String::new() },
        format!("{:.0}", Series::of(costs, |cost| cost.rate).median()),
    ]
}
