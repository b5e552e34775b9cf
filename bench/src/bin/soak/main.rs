//! `make soak`: mixed traffic on loopback, while servers crash, stall, flap and join again, and the
//! balancer stalls, reloads and upgrades. The run fails if anything leaks, if a request fails that no
//! broken server explains, or if a stall or an upgrade evicts a server.

mod audit;
mod balancer;
mod chaos;
mod download;
mod gauges;
mod stall;
mod streaming;
mod traffic;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use audit::Audit;
use balancer::Balancer;
use bench::Result;
use chaos::{Chaos, Incident};
use clap::Parser;
use gauges::Gauges;
use rand::{SeedableRng, rngs::StdRng};
use tokio::time::{Instant, sleep};

/// This is longer than the balancer keeps an idle upstream connection.
const SETTLE_TIME: Duration = Duration::from_secs(35);
/// The part of the run that has upgrades. Only the rest is one process, in which a leak can show.
const UPGRADE_SHARE: f64 = 0.2;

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
    let problems = run(Options::parse()).await.unwrap_or_else(|error| vec![error.to_string()]);
    problems.iter().for_each(|problem| eprintln!("error: {problem}"));
    if problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Returns the problems that the run found.
async fn run(options: Options) -> Result<Vec<String>> {
    let balancer = Balancer::start(&options.steelyard).await?;
    let (audit, rng) = (Audit::default(), StdRng::seed_from_u64(options.seed));
    let mut chaos = Chaos::start(&balancer, &audit, rng).await?;

    let end = Instant::now() + options.duration.mul_f64(UPGRADE_SHARE);
    let ((), (), early_reloads) = tokio::try_join!(
        traffic::send(&balancer, &audit, end),
        chaos.run_until(end, true),
        balancer.keep_reloading(end),
    )?;
    // The gauges start from a process that has had no traffic.
    chaos.inject(Incident::Upgrade).await?;
    let before = Gauges::read_idle(&balancer).await?;

    let end = Instant::now() + options.duration.mul_f64(1.0 - UPGRADE_SHARE);
    let ((), (), reloads, series) = tokio::try_join!(
        traffic::send(&balancer, &audit, end),
        chaos.run_until(end, false),
        balancer.keep_reloading(end),
        Gauges::sample_until(&balancer, end),
    )?;
    let reloads = early_reloads + reloads;
    sleep(SETTLE_TIME).await;
    let after = Gauges::read_idle(&balancer).await?;

    println!(
        "\n{} with {reloads} reloads, and this trouble: {:?}\n",
        options.duration, chaos.incidents
    );
    let mut problems = gauges::check_for_leaks(before, &series, after);
    problems.append(&mut chaos.problems);
    problems.extend(balancer.check_zero(&["server_in_flight", "connections"]).await?);
    problems.extend(balancer.check_for_faults().await?);
    let log = balancer.stop().await?;
    problems.extend(audit.check_access_log(log)?);
    Ok(problems)
}
