//! `make bench`: Steelyard beside HAProxy and nginx, all measured in one run.
//!
//! The proxy has one core to itself. The load generator and the servers share another core, which
//! saturates first. So CPU time says more about the proxy than throughput does.

mod admin;
mod harness;
mod load;
mod origin;
mod peers;
mod postgres;
mod report;
mod trials;

use std::{path::PathBuf, process::ExitCode};

use bench::{Result, process};
use clap::{Parser, ValueEnum};
use harness::Harness;
use peers::Peer;
use trials::Trial;

#[derive(Parser)]
struct Options {
    /// The release build to measure
    steelyard: PathBuf,
    /// The trials to run [default: all]
    trials: Vec<Trial>,
    /// Rounds in which each proxy has a turn. Trials with long turns take fewer
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..=9999))]
    rounds: u32,
    /// Milliseconds of load in a turn. Short turns let a drift in speed touch all proxies alike
    #[arg(long, default_value_t = 450, value_parser = clap::value_parser!(u64).range(200..=60_000))]
    millis: u64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(options: Options) -> Result<()> {
    let harness = Harness::start(&options).await?;
    let trials = if options.trials.is_empty() { Trial::value_variants() } else { &options.trials };
    for trial in trials {
        println!("\n{}", trial.run(&harness).await?);
    }
    let cpu = process::cpu_model();
    println!("\nMedians, with their quartiles in brackets, on one pinned core of {cpu}.");
    for peer in Peer::ALL {
        println!("{}", peer.version(&harness.work_dir)?);
    }
    Ok(())
}
