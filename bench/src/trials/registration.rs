//! How quickly servers can join.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::{
    Result, admin,
    harness::{Harness, run_interleaved},
    load::Connection,
    origin::{NEW_SERVER_BODY, SMALL},
    peers::{delete_database, empty_steelyard},
    report::{Report, Series, verdict},
};

const SERVERS: usize = 10_000;
const MAX_ROUNDS: u32 = 3;
const EXISTING_SERVERS: usize = 1000;
const JOINS: u32 = 100;
const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// Each round ends with SIGKILL and a restart, after which every server must be back.
pub async fn throughput(harness: &Harness) -> Result<Report> {
    let rounds = run_interleaved(harness.rounds.min(MAX_ROUNDS), &[()], async |()| {
        delete_database(&harness.work_dir)?;
        let balancer = empty_steelyard(harness).await?;
        let times = admin::register_backups(balancer.admin, &harness.origin, SERVERS).await?;
        drop(balancer);
        let restarted = empty_steelyard(harness).await?;
        admin::wait_for_healthy(restarted.admin, SERVERS).await?;
        Ok(times)
    });
    let rounds = rounds.await?.concat();
    let seconds = |count: usize| Series::of(&rounds, |times| times[count - 1].as_secs_f64());
    let row = |count: usize| {
        let each = seconds(count).median() * 1e6 / count as f64;
        vec![count.to_string(), format!("{:.2}", seconds(count)), format!("{each:.0}")]
    };
    Ok(Report {
        title: "Registrations from 32 clients",
        columns: vec!["servers", "seconds", "µs each"],
        rows: [SERVERS / 10, SERVERS / 4, SERVERS / 2, SERVERS].map(row).into(),
        verdict: verdict("All, stored", seconds(SERVERS).median(), 10.0, " s"),
    })
}

/// The existing servers are backups, so the new server gets the first request after it becomes
/// healthy.
pub async fn first_request(harness: &Harness) -> Result<Report> {
    delete_database(&harness.work_dir)?;
    let balancer = empty_steelyard(harness).await?;
    admin::register_backups(balancer.admin, &harness.origin, EXISTING_SERVERS).await?;
    admin::wait_for_healthy(balancer.admin, EXISTING_SERVERS).await?;
    let mut server = Connection::open(balancer.admin).await?;
    let mut client = Connection::open(balancer.port).await?;
    let new_server =
        json!({"id": "newcomer", "port": harness.origin.new_server_port()}).to_string();

    let mut times = Vec::new();
    for _ in 0..JOINS {
        let start_time = Instant::now();
        server.request("POST", "/register", &new_server, 201).await?;
        while client.get(SMALL.path).await? != NEW_SERVER_BODY.as_bytes() {
            if start_time.elapsed() > FIRST_REQUEST_TIMEOUT {
                return Err("a server that had registered got no request".into());
            }
        }
        times.push(start_time.elapsed());
        server.request("DELETE", "/api/servers/newcomer", "", 204).await?;
    }
    let millis = Series::of(&times, |time| time.as_secs_f64() * 1000.0);
    Ok(Report {
        title: "From a registration to its first request",
        columns: vec!["servers present", "joins", "ms"],
        rows: vec![vec![
            EXISTING_SERVERS.to_string(),
            times.len().to_string(),
            format!("{millis:.1}"),
        ]],
        verdict: verdict("The slowest", millis.max(), 50.0, " ms"),
    })
}
