//! The CPU time that open dashboards, optional features and many servers add to a request.

use std::time::{Duration, Instant};

use super::{DEFAULT_LOAD, cost::Cost};
use crate::{
    Result, admin,
    harness::{Harness, run_interleaved},
    load,
    peers::{Peer, Setup},
    report::{Report, Series, verdict},
};

/// This is long enough to include several dashboard frames, and the work that runs once a second.
const MIN_TURN_DURATION: Duration = Duration::from_secs(1);
/// The rounds are capped, because each round is slow to set up.
const MAX_SERVER_ROUNDS: u32 = 15;
const MAX_OPTION_ROUNDS: u32 = 30;

pub async fn dashboards(harness: &Harness) -> Result<Report> {
    let server = format!("/servers/127.0.0.1-{}", harness.origin.active_ports()[0]);
    let pages = ["/", "/pools/default", &server, "/requests", "/events"].map(str::to_owned);
    let proxy = Peer::Steelyard.start(harness, Setup::default()).await?;
    let variants = [&[][..], &pages];
    let costs = run_interleaved(harness.rounds, &variants, async |pages| {
        let measure =
            Cost::measure(&proxy, DEFAULT_LOAD, harness.turn_duration.max(MIN_TURN_DURATION));
        admin::with_dashboards_open(proxy.admin, pages, measure).await
    });
    let costs = costs.await?;
    let ratio = cpu(&costs[1]).ratio_to(&cpu(&costs[0]));
    Ok(Report {
        title: "Five dashboards open",
        columns: vec!["dashboards", "CPU µs per request", "of that off the worker"],
        rows: vec![row("none", &costs[0]), row("five", &costs[1])],
        verdict: format!("{ratio:.2} of none.\n{}", verdict("Five", ratio.median(), 1.03, "×")),
    })
}

pub async fn options(harness: &Harness) -> Result<Report> {
    let variants = [
        ("none", ""),
        ("a rate limit", "rate_limit: {rate: 1000000/s}"),
        ("the access log", "access_log: access.log"),
    ];
    let costs =
        run_interleaved(harness.rounds.min(MAX_OPTION_ROUNDS), &variants, async |(_, option)| {
            harness.work_dir.write("access.log", String::new())?;
            let proxy =
                Peer::Steelyard.start(harness, Setup { option, ..Setup::default() }).await?;
            Cost::measure(&proxy, DEFAULT_LOAD, harness.turn_duration).await
        });
    let costs = costs.await?;
    let rows = std::iter::zip(variants, &costs).map(|((name, _), own)| {
        [row(name, own), vec![format!("{:.2}", cpu(own).ratio_to(&cpu(&costs[0])))]].concat()
    });
    Ok(Report {
        title: "What is off by default",
        columns: vec!["option", "CPU µs per request", "of that off the worker", "against none"],
        rows: rows.collect(),
        verdict: "There is no target.".to_owned(),
    })
}

/// The servers without traffic are healthy backups in the same pool.
pub async fn servers(harness: &Harness) -> Result<Report> {
    let variants = [
        ("Steelyard, 10", Peer::Steelyard, 10, Some(2)),
        ("Steelyard, 10,000", Peer::Steelyard, 10_000, Some(2)),
        ("the same, probed every 30 s", Peer::Steelyard, 10_000, Some(30)),
        ("the same, with no probes", Peer::Steelyard, 10_000, None),
        ("HAProxy, 10", Peer::Haproxy, 10, Some(2)),
        ("HAProxy, 10,000", Peer::Haproxy, 10_000, Some(2)),
    ];
    let rounds = harness.rounds.min(MAX_SERVER_ROUNDS);
    let results = run_interleaved(rounds, &variants, async |(_, peer, servers, probe_seconds)| {
        let backups = servers - harness.origin.active_ports().len();
        let proxy =
            peer.start(harness, Setup { backups, probe_seconds, ..Setup::default() }).await?;
        if peer == Peer::Steelyard {
            admin::wait_for_healthy(proxy.admin, servers).await?;
        }
        // Servers get their second probe from a tenth of the interval onwards. The probe rate is
        // steady only after that.
        let tenth = Duration::from_secs(probe_seconds.unwrap_or(0).into()) / 10;
        tokio::time::sleep(tenth).await;
        // Open the upstream connections first, so that only the connections of probes are counted.
        load::warm_up(proxy.port, DEFAULT_LOAD.reply).await?;
        let (before, start_time) = (harness.origin.accepted().await?, Instant::now());
        let cost =
            Cost::measure(&proxy, DEFAULT_LOAD, harness.turn_duration.max(MIN_TURN_DURATION))
                .await?;
        Ok((cost, (harness.origin.accepted().await? - before) / start_time.elapsed().as_secs_f64()))
    });
    let split = |rounds: Vec<_>| rounds.into_iter().unzip();
    let (costs, probes): (Vec<Vec<Cost>>, Vec<Vec<f64>>) =
        results.await?.into_iter().map(split).unzip();

    let ratio = |n: usize| {
        let of_ten = variants.iter().position(|first| first.1 == variants[n].1).unwrap_or(n);
        cpu(&costs[n]).ratio_to(&cpu(&costs[of_ten]))
    };
    let rows = (0..variants.len()).map(|n| {
        let probes = Series::of(&probes[n], |&rate| rate).median();
        [row(variants[n].0, &costs[n]), vec![format!("{probes:.0}"), format!("{:.2}", ratio(n))]]
            .concat()
    });
    Ok(Report {
        title: "10,000 servers against 10",
        columns: vec![
            "servers",
            "CPU µs per request",
            "of that off the worker",
            "new connections/s",
            "against 10",
        ],
        rows: rows.collect(),
        verdict: verdict("With the default probes", ratio(1).median(), 1.1, "×"),
    })
}

fn cpu(costs: &[Cost]) -> Series {
    Series::of(costs, |cost| cost.cpu_micros)
}

fn row(name: &str, costs: &[Cost]) -> Vec<String> {
    let has_worker = costs.iter().any(|cost| cost.worker_micros > 0.0);
    let elsewhere = Series::of(costs, |cost| cost.cpu_micros - cost.worker_micros).median();
    let elsewhere = if has_worker { format!("{elsewhere:.2}") } else { String::new() };
    vec![name.to_owned(), format!("{:.1}", cpu(costs)), elsewhere]
}
