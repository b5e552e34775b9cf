//! Latency at a fixed rate.

use super::{USUAL_LOAD, against_better_peer, cost::Cost, peer_rows};
use crate::{
    Result,
    harness::{Rig, take_turns},
    load::{self, paced},
    origin::SMALL,
    peers::{Peer, Setup},
    report::{Report, Series},
};

pub async fn compare(rig: &Rig) -> Result<Report> {
    let capacity = async |peer| Ok(Cost::of(rig, peer, USUAL_LOAD).await?.outcome.rate);
    let capacities = take_turns(5, &[Peer::Haproxy, Peer::Nginx], capacity).await?.concat();
    let rate = Series::of(&capacities, |&rate| rate).median() / 2.0;

    let millis = take_turns(rig.rounds, &Peer::ALL, async |peer| {
        let proxy = peer.start(rig, Setup::default()).await?;
        load::warm_up(proxy.port, SMALL).await?;
        let times = paced::run(proxy.port, rate, rig.turn).await?;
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
