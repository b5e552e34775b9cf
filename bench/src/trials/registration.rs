//! How quickly servers can join.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::{
    Result, admin,
    harness::{Rig, take_turns},
    load::Connection,
    origin::{GREETING, SMALL},
    peers::{bare_steelyard, forget_database},
    report::{Report, Series, verdict},
};

const MANY: usize = 10_000;
const MOST_ROUNDS: u32 = 3;
const PRESENT: usize = 1000;
const JOINS: u32 = 100;
const GIVE_UP_AFTER: Duration = Duration::from_secs(10);

/// Each round ends with SIGKILL and a restart, after which every server must be back.
pub async fn many(rig: &Rig) -> Result<Report> {
    let rounds = take_turns(rig.rounds.min(MOST_ROUNDS), &[()], async |()| {
        forget_database(&rig.site)?;
        let balancer = bare_steelyard(rig).await?;
        let times = admin::register_spares(balancer.admin, &rig.origin, MANY).await?;
        drop(balancer);
        let restarted = bare_steelyard(rig).await?;
        admin::until_healthy(restarted.admin, MANY).await?;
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
        rows: [MANY / 10, MANY / 4, MANY / 2, MANY].map(row).into(),
        verdict: verdict("All, stored", seconds(MANY).median(), 10.0, " s"),
    })
}

/// The servers present are backups, so the newcomer gets the first request that it can.
pub async fn first_request(rig: &Rig) -> Result<Report> {
    forget_database(&rig.site)?;
    let balancer = bare_steelyard(rig).await?;
    admin::register_spares(balancer.admin, &rig.origin, PRESENT).await?;
    admin::until_healthy(balancer.admin, PRESENT).await?;
    let mut server = Connection::open(balancer.admin).await?;
    let mut client = Connection::open(balancer.port).await?;
    let newcomer = json!({"id": "newcomer", "port": rig.origin.newcomer()}).to_string();

    let mut times = Vec::new();
    for _ in 0..JOINS {
        let began = Instant::now();
        server.ask("POST", "/register", &newcomer, 201).await?;
        while client.get(SMALL.path).await? != GREETING.as_bytes() {
            if began.elapsed() > GIVE_UP_AFTER {
                return Err("a server that had registered got no request".into());
            }
        }
        times.push(began.elapsed());
        server.ask("DELETE", "/api/servers/newcomer", "", 204).await?;
    }
    let millis = Series::of(&times, |time| time.as_secs_f64() * 1000.0);
    Ok(Report {
        title: "From a registration to its first request",
        columns: vec!["servers present", "joins", "ms"],
        rows: vec![vec![PRESENT.to_string(), times.len().to_string(), format!("{millis:.1}")]],
        verdict: verdict("The slowest", millis.most(), 50.0, " ms"),
    })
}
