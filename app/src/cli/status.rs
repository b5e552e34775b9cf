//! `steelyard status` and `steelyard reload`.

use std::time::SystemTime;

use axum::http::Method;
use lb_core::model::{CertificateView, ClusterView, NodeView, PoolView, Timestamp};
use serde::Deserialize;
use serde_json::json;

use super::{
    api::Reporting,
    failure::Failure,
    output::{self, complain, plain, say, table},
};
use crate::{
    admin::{Reloaded, Role, Stats, Status},
    dashboard::format,
};

const DIFFERENCES_SHOWN: usize = 10;

#[derive(Deserialize)]
struct Pools {
    pools: Vec<PoolView>,
}

pub async fn show(Reporting { json, connection }: Reporting) -> Result<(), Failure> {
    let api = connection.acting_as(Role::Reader);
    let status: Status = api.get("/api/status").await?;
    let (stats, Pools { pools }): (Stats, _) =
        (api.get("/api/stats").await?, api.get("/api/pools").await?);
    let fleet: ClusterView = api.get("/api/nodes").await?;
    if json {
        let mut whole = json!(status);
        whole["nodes"] = json!(fleet.nodes);
        (whole["disputed"], whole["differences"]) =
            (json!(fleet.disputed), json!(fleet.differences));
        (whole["stats"], whole["pools"]) = (json!(stats), json!(pools));
        say(whole);
        return Ok(());
    }
    let now = Timestamp::from(SystemTime::now());
    let up = format::length(now.since(status.started_at));
    say(format_args!("Steelyard {}, process {}, up for {up}", plain(&status.version), status.pid));
    for (name, fact) in facts(&status, &stats) {
        say(format_args!("  {name:<11}{}", plain(fact)));
    }
    status.listeners.iter().for_each(|listener| _ = say(output::listener(listener)));
    if !status.certificates.is_empty() {
        let row = |it: &CertificateView| [it.name().to_owned(), it.outlook(now), it.file.clone()];
        say(format_args!(
            "\n{}",
            table(["CERTIFICATE", "EXPIRY", "FILE"], status.certificates.iter().map(row))
        ));
    }
    let row = |pool: &PoolView| {
        [
            pool.name.to_string(),
            pool.healthy.to_string(),
            pool.servers.to_string(),
            pool.strategy.clone(),
        ]
    };
    say(format_args!(
        "\n{}",
        table(["POOL", "#HEALTHY", "#SERVERS", "STRATEGY"], pools.iter().map(row))
    ));
    show_fleet(&fleet, now);
    status.warnings.iter().for_each(|warning| complain("warning", warning));
    Ok(())
}

fn show_fleet(ClusterView { nodes, disputed, differences }: &ClusterView, now: Timestamp) {
    let node = |it: &NodeView| {
        [
            format!("{}{}", it.name, if it.is_this { " (this)" } else { "" }),
            format::presence(it, now),
            it.healthy.to_string(),
            it.servers.to_string(),
            it.listen.clone(),
            it.version.clone(),
            if it.same_config { "" } else { "its pools or routes differ" }.to_owned(),
        ]
    };
    if !nodes.is_empty() {
        let headings = ["NODE", "STATE", "#HEALTHY", "#SERVERS", "PROXY", "VERSION", ""];
        say(format_args!("\n{}", table(headings, nodes.iter().map(node))));
    }
    let views = differences.iter().take(DIFFERENCES_SHOWN).flat_map(|difference| {
        difference.views.iter().enumerate().map(|(place, view)| {
            let server = if place == 0 { difference.server.to_string() } else { String::new() };
            [server, view.state.to_string(), format::names(&view.nodes), format::grounds(view)]
        })
    });
    if *disputed > 0 {
        let about = format::plural(*disputed, "server", "servers");
        let rest = if *disputed > DIFFERENCES_SHOWN { "; --json lists more" } else { "" };
        let views = table(["SERVER", "IS", "FOR", "REASON"], views);
        say(format_args!("\nThe nodes disagree about {about}{rest}:\n{views}"));
    }
}

fn facts(status: &Status, Stats { traffic, recent, .. }: &Stats) -> [(&'static str, String); 6] {
    let workers = format::plural(status.workers, "worker", "workers");
    let restarts = match status.worker_restarts {
        0 => String::new(),
        restarts => format!(" ({})", format::plural(restarts, "restart", "restarts")),
    };
    let open = format::plural(traffic.connections, "connection", "connections");
    let now = match (recent.latency_ms.p50, recent.latency_ms.p99) {
        (Some(p50), Some(p99)) => format!(
            "{} requests/s, {} failing, p50 {}, p99 {}",
            format::number(recent.requests_per_second),
            format::percent(recent.failed_share),
            format::millis(p50),
            format::millis(p99)
        ),
        _ => format!("no request in the last {} s", recent.seconds),
    };
    let [requests, failed, retried, limited] =
        [traffic.requests, traffic.errors + traffic.cut_off, traffic.retries, traffic.rate_limited]
            .map(format::count);
    [
        ("Proxy", format!("{}, {workers}{restarts}, {open}", status.listen)),
        ("Admin", status.admin.clone()),
        ("Config", status.config.clone().unwrap_or_else(|| "no file".to_owned())),
        ("Database", status.database.clone().unwrap_or_else(|| "in memory".to_owned())),
        ("Now", now),
        (
            "Requests",
            format!(
                "{requests} in all, {failed} failed, {retried} retried, {limited} rate-limited"
            ),
        ),
    ]
}

pub async fn reload(Reporting { json, connection }: Reporting) -> Result<(), Failure> {
    let api = connection.acting_as(Role::Admin);
    let reloaded: Reloaded = api.call(Method::POST, "/api/reload", None).await?;
    say(if json { json!(reloaded).to_string() } else { "reloaded".to_owned() });
    reloaded.warning().inspect(|warning| complain("warning", warning));
    Ok(())
}
