//! Three nodes that share PostgreSQL: how soon a change reaches every node, and how many
//! registrations a second they accept.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{
    Result, admin,
    harness::Harness,
    load::{self, Connection},
    peers::{Proxy, steelyard_with},
    postgres::Postgres,
    report::{Report, Series, verdict},
};

const SERVERS: usize = 10_000;
const CLIENTS_PER_NODE: usize = 11;
const EDITS: usize = 200;
const PROPAGATION_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn measure(harness: &Harness) -> Result<Report> {
    let (database, mut nodes) = (Postgres::start()?, Vec::new());
    for _ in 0..3 {
        nodes.push(steelyard_with(harness, &["--database", &database.url]).await?);
    }
    let idle = time_propagation(&nodes, "first").await?;
    let registering = register_all(&nodes, 201).await?;
    for node in &nodes {
        admin::wait_for_healthy(node.admin, SERVERS).await?;
    }
    let renewing = register_all(&nodes, 200).await?;
    let renewals = async {
        loop {
            register_all(&nodes, 200).await?;
        }
    };
    let under_load = tokio::select! {
        failed = renewals => failed,
        times = time_propagation(&nodes, "later") => times,
    }?;
    let row = |what: &str, millis: &Series| {
        vec![
            format!("ms until all nodes have a change, {what}"),
            format!("{millis:.1}"),
            format!("{:.1}", millis.max()),
        ]
    };
    let rate = |what: &str, time: Duration| {
        vec![
            format!("{what} a second"),
            format!("{:.0}", SERVERS as f64 / time.as_secs_f64()),
            String::new(),
        ]
    };
    Ok(Report {
        title: "Three nodes and PostgreSQL",
        columns: vec!["", "measured", "slowest"],
        rows: vec![
            row("at rest", &idle),
            row("while 10,000 leases are renewed flat out", &under_load),
            rate("registrations", registering),
            rate("renewals", renewing),
        ],
        verdict: verdict("The slowest change", idle.max().max(under_load.max()), 500.0, " ms"),
    })
}

/// Registers one server repeatedly, each time with a new weight and on the next node. Each change
/// is timed from when it is sent until every node shows it.
async fn time_propagation(nodes: &[Proxy], id: &str) -> Result<Series> {
    let mut clients = try_join_all(nodes.iter().map(|node| Connection::open(node.admin))).await?;
    let (path, mut times) = (format!("/api/servers/{id}"), Vec::new());
    let body = |weight| json!({"id": id, "port": 1, "pool": id, "health": "off", "weight": weight});
    clients[0].request("POST", "/register", &body(0).to_string(), 201).await?;
    for weight in 1..=EDITS {
        sleep(Duration::from_millis(50)).await;
        let start_time = Instant::now();
        clients[weight % nodes.len()]
            .request("POST", "/register", &body(weight).to_string(), 200)
            .await?;
        for client in &mut clients {
            while serde_json::from_slice::<Value>(client.get(&path).await?)?["weight"] != weight {
                if start_time.elapsed() > PROPAGATION_TIMEOUT {
                    return Err("a change did not reach every node".into());
                }
                sleep(Duration::from_millis(1)).await;
            }
        }
        times.push(start_time.elapsed());
    }
    Ok(Series::of(&times, |time| time.as_secs_f64() * 1000.0))
}

/// The servers have probes off, because the nodes share one core.
async fn register_all(nodes: &[Proxy], status: u16) -> Result<Duration> {
    let clients =
        try_join_all(nodes.iter().map(|node| load::connect(node.admin, CLIENTS_PER_NODE)));
    let server = |n| json!({"id": format!("s{n}"), "port": 1, "health": "off", "ttl": "5m"});
    let times =
        admin::register(clients.await?.into_iter().flatten(), SERVERS, server, status).await?;
    Ok(*times.last().ok_or("nothing was registered")?)
}
