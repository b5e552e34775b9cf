//! Many clients at a time.

use std::time::{Duration, Instant};

use super::peer_rows;
use crate::{
    Result,
    harness::{Harness, run_interleaved},
    load,
    origin::SMALL,
    peers::{Peer, Setup},
    report::{Report, Series, verdict},
};

const IDLE_CLIENTS: usize = 8000;
const IDLE_FOR: Duration = Duration::from_secs(5);
const MAX_BURST_ROUNDS: u32 = 10;
/// Memory does not drift as speed does.
const MAX_IDLE_ROUNDS: u32 = 3;

/// The growth of the process's resident memory. The kernel's memory for sockets is not in it.
pub async fn idle(harness: &Harness) -> Result<Report> {
    let kib = run_interleaved(harness.rounds.min(MAX_IDLE_ROUNDS), &Peer::ALL, async |peer| {
        let setup = Setup { max_clients: IDLE_CLIENTS + 500, ..Setup::default() };
        let proxy = peer.start(harness, setup).await?;
        load::warm_up(proxy.port, SMALL).await?;
        let (before, mut clients) = (proxy.process.resident_kib()?, Vec::new());
        while clients.len() < IDLE_CLIENTS {
            let mut batch = load::connect(proxy.port, load::CONNECTIONS).await?;
            load::fetch_on_each(&mut batch, SMALL, 3).await?;
            clients.append(&mut batch);
        }
        tokio::time::sleep(IDLE_FOR).await;
        let growth = proxy.process.resident_kib()? - before;
        // A proxy that had closed them would have had nothing to keep.
        for batch in clients.chunks_mut(load::CONNECTIONS) {
            load::fetch_on_each(batch, SMALL, 1).await?;
        }
        Ok(growth / clients.len() as f64)
    });
    let kib = kib.await?;
    let series = |rounds: &[f64]| Series::of(rounds, |&kib| kib);
    Ok(Report {
        title: "8,000 clients idle for 5 s",
        columns: vec!["proxy", "KiB per client"],
        rows: peer_rows(&kib, |rounds| vec![format!("{:.2}", series(rounds))]),
        verdict: verdict("Steelyard", series(&kib[0]).median(), 2.0, " KiB"),
    })
}

/// On a proxy that has just started, so that its connections to the servers are all new too.
pub async fn burst(harness: &Harness) -> Result<Report> {
    let millis = run_interleaved(harness.rounds.min(MAX_BURST_ROUNDS), &Peer::ALL, async |peer| {
        let (proxy, start_time) = (peer.start(harness, Setup::default()).await?, Instant::now());
        load::fetch_on_each(&mut load::connect(proxy.port, 400).await?, SMALL, 3).await?;
        Ok(start_time.elapsed().as_secs_f64() * 1000.0)
    });
    let cells = |rounds: &[f64]| vec![format!("{:.0}", Series::of(rounds, |&millis| millis))];
    Ok(Report {
        title: "1,200 requests from 400 connections at once",
        columns: vec!["proxy", "ms for all"],
        rows: peer_rows(&millis.await?, cells),
        verdict: "Every request was answered in full. An error would have ended the run.".into(),
    })
}
