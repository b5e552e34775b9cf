//! `make soak`: mixed traffic on loopback, while servers crash, flap and join again, and the config
//! is reloaded. It fails if anything leaks, or if a request fails for no reason that it has caused.

mod audit;
mod balancer;
mod chaos;
mod gauges;
mod streaming;
mod traffic;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use audit::Ledger;
use balancer::Balancer;
use bench::Result;
use chaos::Cast;
use clap::Parser;
use gauges::Gauges;
use rand::{SeedableRng, rngs::StdRng};
use tokio::time::{Instant, sleep};

/// Longer than the balancer keeps an idle connection to a server.
const SETTLING: Duration = Duration::from_secs(35);

#[derive(Parser)]
struct Options {
    /// The release build to soak
    steelyard: PathBuf,
    /// For how long. Under a few minutes, memory is still warming up
    #[arg(long, default_value = "10m")]
    duration: humantime::Duration,
    /// Settles which server is broken next, and how
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let faults = run(Options::parse()).await.unwrap_or_else(|error| vec![error.to_string()]);
    faults.iter().for_each(|fault| eprintln!("error: {fault}"));
    if faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Returns what it has found wrong.
async fn run(options: Options) -> Result<Vec<String>> {
    let balancer = Balancer::start(&options.steelyard).await?;
    let (ledger, rng) = (Ledger::default(), StdRng::seed_from_u64(options.seed));
    let mut cast = Cast::assemble(&balancer, &ledger, rng).await?;
    let before = Gauges::at_rest(&balancer).await?;

    let end = Instant::now() + *options.duration;
    let ((), (), reloads, series) = tokio::try_join!(
        traffic::send(&balancer, &ledger, end),
        cast.make_trouble(end),
        balancer.keep_reloading(end),
        Gauges::follow(&balancer, end),
    )?;
    sleep(SETTLING).await;
    let after = Gauges::at_rest(&balancer).await?;

    println!("\n{} with {reloads} reloads, and this trouble: {:?}\n", options.duration, cast.deeds);
    let mut faults = gauges::judge(before, &series, after);
    for metric in [
        "server_in_flight",
        "connections",
        "panics_total",
        "worker_restarts_total",
        "access_log_dropped_total",
    ] {
        let value = balancer.metric(metric).await?;
        println!("{metric} at the end: {value}");
        faults.extend((value != 0.0).then(|| format!("{metric} ends at {value}")));
    }
    let log = balancer.stop().await?;
    faults.extend(ledger.account(log)?);
    Ok(faults)
}
