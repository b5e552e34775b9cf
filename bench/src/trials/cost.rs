//! CPU time per request, under as much load as the other core can make.

use std::time::Duration;

use super::{against_better_peer, peer_rows};
use crate::{
    Result,
    harness::{Rig, take_turns},
    load::{
        self,
        wrk::{self, Load, Outcome},
    },
    peers::{Front, Peer, Proxy, Setup},
    report::{Report, Series},
};

/// Long enough for wrk to get through its handshakes.
const FRONT_WARM_UP: Duration = Duration::from_millis(500);

pub struct Cost {
    /// Per request, of the whole process.
    pub cpu_micros: f64,
    /// The part of that in Steelyard's worker, which is all that a request can wait for.
    pub worker_micros: f64,
    pub outcome: Outcome,
}

impl Cost {
    pub async fn measure(proxy: &Proxy, load: Load, time: Duration) -> Result<Self> {
        load::warm_up(proxy.port, load.reply).await?;
        if load.front != Front::Http {
            wrk::run(proxy.front, load, FRONT_WARM_UP).await?;
        }
        let before = proxy.process.cpu_time()?;
        let outcome = wrk::run(proxy.front, load, time).await?;
        let after = proxy.process.cpu_time()?;
        let each = |threads| after.since(&before, threads).as_secs_f64() * 1e6 / outcome.requests;
        Ok(Self { cpu_micros: each(""), worker_micros: each("worker"), outcome })
    }

    pub async fn of(rig: &Rig, peer: Peer, load: Load) -> Result<Self> {
        let proxy = peer
            .start(rig, Setup { reply: load.reply, front: load.front, ..Setup::default() })
            .await?;
        // So that the first handshakes are a small part of it.
        let turn = if load.front == Front::Https { rig.turn * 3 } else { rig.turn };
        Self::measure(&proxy, load, turn).await
    }
}

pub async fn compare(rig: &Rig, title: &'static str, load: Load, most: f64) -> Result<Report> {
    let costs = take_turns(rig.rounds, &Peer::ALL, async |peer| Cost::of(rig, peer, load).await);
    let costs = costs.await?;
    let cells = |rounds: &[Cost]| {
        vec![
            format!("{:.1}", Series::of(rounds, |cost| cost.cpu_micros)),
            format!("{:.0}", Series::of(rounds, |cost| cost.outcome.rate).median()),
            format!("{:.2}", Series::of(rounds, |cost| cost.outcome.p50_millis).median()),
            format!("{:.2}", Series::of(rounds, |cost| cost.outcome.p99_millis).median()),
        ]
    };
    Ok(Report {
        title,
        columns: vec!["proxy", "CPU µs per request", "requests/s", "p50 ms", "p99 ms"],
        rows: peer_rows(&costs, cells),
        verdict: against_better_peer(&costs, |cost| cost.cpu_micros, most),
    })
}
