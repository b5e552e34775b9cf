//! Latency at a fixed rate.

use super::{DEFAULT_LOAD, against_better_peer, cost::Cost, peer_rows};
use crate::{
    Result,
    harness::{Harness, run_interleaved},
    load::{self, paced},
    origin::SMALL,
    peers::{Peer, Setup},
    report::{Report, Series},
};

pub async fn compare(harness: &Harness) -> Result<Report> {
    let capacity = async |peer| Ok(Cost::of(harness, peer, DEFAULT_LOAD).await?.outcome.rate);
    let capacities = run_interleaved(5, &[Peer::Haproxy, Peer::Nginx], capacity).await?.concat();
    let rate = Series::of(&capacities, |&rate| rate).median() / 2.0;

    let millis = run_interleaved(harness.rounds, &Peer::ALL, async |peer| {
        let proxy = peer.start(harness, Setup::default()).await?;
        load::warm_up(proxy.port, SMALL).await?;
        let times = paced::run(proxy.port, rate, harness.turn_duration).await?;
        Ok([50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1000.0))
    });
    let millis = millis.await?;
    let cells = |rounds: &[[f64; 2]]| {
        [0, 1].map(|which| format!("{:.2}", Series::of(rounds, |both| both[which]))).into()
    };
    let verdict = against_better_peer(&millis, |both| both[1], 1.0);
    Ok(Report {
        title: "Latency at half the peers' capacity",
        columns: vec!["proxy", "p50 ms", "p99 ms"],
        rows: peer_rows(&millis, cells),
        verdict: format!("At {rate:.0} requests a second, p99 is {verdict}"),
    })
}
