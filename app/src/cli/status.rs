//! `steelyard status` and `steelyard reload`.

use std::time::SystemTime;

use axum::http::Method;
use lb_core::model::{CertificateView, ClusterView, NodeView, PoolView, Timestamp};
use serde::Deserialize;
use serde_json::json;

use super::{
    api::ClientArgs,
    failure::Failure,
    output::{self, print_error, print_line, sanitize, table},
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

pub async fn show(ClientArgs { json, connection }: ClientArgs) -> Result<(), Failure> {
    let api = connection.acting_as(Role::Reader);
    let status: Status = api.get("/api/status").await?;
    let (stats, Pools { pools }): (Stats, _) =
        (api.get("/api/stats").await?, api.get("/api/pools").await?);
    let cluster: ClusterView = api.get("/api/nodes").await?;
    if json {
        let mut whole = json!(status);
        whole["nodes"] = json!(cluster.nodes);
        (whole["disputed"], whole["differences"]) =
            (json!(cluster.disputed), json!(cluster.differences));
        (whole["stats"], whole["pools"]) = (json!(stats), json!(pools));
        print_line(whole);
        return Ok(());
    }
    let now = Timestamp::from(SystemTime::now());
    let up = format::duration(now.since(status.started_at));
    print_line(format_args!(
        "Steelyard {}, process {}, up for {up}",
        sanitize(&status.version),
        status.pid
    ));
    for (name, fact) in facts(&status, &stats) {
        print_line(format_args!("  {name:<11}{}", sanitize(fact)));
    }
    status.listeners.iter().for_each(|listener| _ = print_line(output::listener(listener)));
    if !status.certificates.is_empty() {
        let row =
            |it: &CertificateView| [it.name().to_owned(), it.describe_expiry(now), it.file.clone()];
        print_line(format_args!(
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
    print_line(format_args!(
        "\n{}",
        table(["POOL", "#HEALTHY", "#SERVERS", "STRATEGY"], pools.iter().map(row))
    ));
    show_cluster(&cluster, now);
    status.warnings.iter().for_each(|warning| print_error("warning", warning));
    Ok(())
}

fn show_cluster(ClusterView { nodes, disputed, differences }: &ClusterView, now: Timestamp) {
    let node = |it: &NodeView| {
        [
            format!("{}{}", it.name, if it.is_this { " (this)" } else { "" }),
            format::node_status(it, now),
            it.healthy.to_string(),
            it.servers.to_string(),
            it.listen.clone(),
            it.version.clone(),
            if it.same_config { "" } else { "its pools or routes differ" }.to_owned(),
        ]
    };
    if !nodes.is_empty() {
        let headings = ["NODE", "STATE", "#HEALTHY", "#SERVERS", "PROXY", "VERSION", ""];
        print_line(format_args!("\n{}", table(headings, nodes.iter().map(node))));
    }
    let views = differences.iter().take(DIFFERENCES_SHOWN).flat_map(|difference| {
        difference.views.iter().enumerate().map(|(index, view)| {
            let server = if index == 0 { difference.server.to_string() } else { String::new() };
            [
                server,
                view.state.to_string(),
                format::node_names(&view.nodes),
                format::verdict_reason(view),
            ]
        })
    });
    if *disputed > 0 {
        let about = format::plural(*disputed, "server", "servers");
        let rest = if *disputed > DIFFERENCES_SHOWN { "; --json lists more" } else { "" };
        let views = table(["SERVER", "IS", "FOR", "REASON"], views);
        print_line(format_args!("\nThe nodes disagree about {about}{rest}:\n{views}"));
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

pub async fn reload(ClientArgs { json, connection }: ClientArgs) -> Result<(), Failure> {
    let api = connection.acting_as(Role::Admin);
    let reloaded: Reloaded = api.call(Method::POST, "/api/reload", None).await?;
    print_line(if json { json!(reloaded).to_string() } else { "reloaded".to_owned() });
    reloaded.warning().inspect(|warning| print_error("warning", warning));
    Ok(())
}
