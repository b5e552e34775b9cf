//! CPU time per request, under as much load as the other core can make.

use std::time::Duration;

use super::{against_better_peer, peer_rows};
use crate::{
    Result,
    harness::{Harness, run_interleaved},
    load::{
        self,
        wrk::{self, Load, Outcome},
    },
    peers::{ListenerKind, Peer, Proxy, Setup},
    report::{Report, Series},
};

/// Long enough for wrk to get through its handshakes.
const LISTENER_WARM_UP: Duration = Duration::from_millis(500);

pub struct Cost {
    /// The whole process's CPU time per request.
    pub cpu_micros: f64,
    /// The part of `cpu_micros` spent in Steelyard's worker thread. Only this part can delay a
    /// request.
    pub worker_micros: f64,
    pub outcome: Outcome,
}

impl Cost {
    pub async fn measure(proxy: &Proxy, load: Load, time: Duration) -> Result<Self> {
        load::warm_up(proxy.port, load.reply).await?;
        if load.listener != ListenerKind::Http {
            wrk::run(proxy.listener_port, load, LISTENER_WARM_UP).await?;
        }
        let before = proxy.process.cpu_time()?;
        let outcome = wrk::run(proxy.listener_port, load, time).await?;
        let after = proxy.process.cpu_time()?;
        let each = |threads| after.since(&before, threads).as_secs_f64() * 1e6 / outcome.requests;
        Ok(Self { cpu_micros: each(""), worker_micros: each("worker"), outcome })
    }

    pub async fn of(harness: &Harness, peer: Peer, load: Load) -> Result<Self> {
        let proxy = peer
            .start(
                harness,
                Setup { reply: load.reply, listener: load.listener, ..Setup::default() },
            )
            .await?;
        // HTTPS runs longer, so that the initial handshakes are a small part of the measurement.
        let turn_duration = if load.listener == ListenerKind::Https {
            harness.turn_duration * 3
        } else {
            harness.turn_duration
        };
        Self::measure(&proxy, load, turn_duration).await
    }
}

pub async fn compare(
    harness: &Harness,
    title: &'static str,
    load: Load,
    target: f64,
) -> Result<Report> {
    let costs = run_interleaved(harness.rounds, &Peer::ALL, async |peer| {
        Cost::of(harness, peer, load).await
    });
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
        verdict: against_better_peer(&costs, |cost| cost.cpu_micros, target),
    })
}
