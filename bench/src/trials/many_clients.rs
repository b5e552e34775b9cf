//! Many clients at a time: memory per idle client, and a burst of new connections.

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
/// A few rounds are enough, because memory use does not drift as speed does.
const MAX_IDLE_ROUNDS: u32 = 3;

/// Measures the growth of the proxy's resident memory. This excludes the kernel's socket memory.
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
        // Check that the connections are still open. A proxy that had closed them would need no
        // memory for them.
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

/// The proxy has just started, so all its upstream connections are new too.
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
