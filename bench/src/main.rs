//! `make bench`: Steelyard beside HAProxy and nginx, all measured in one run.
//!
//! The proxy has one core to itself. The load and the servers share another, and saturate first, so
//! throughput says less about the proxy than its CPU time does.

mod admin;
mod load;
mod origin;
mod peers;
mod process;
mod report;
mod rig;
mod trials;

use std::{path::PathBuf, process::ExitCode};

use clap::{Parser, ValueEnum};
use peers::Peer;
use rig::Rig;
use trials::Trial;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
struct Options {
    /// The release build to measure
    steelyard: PathBuf,
    /// The trials to run [default: all]
    trials: Vec<Trial>,
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=99))]
    rounds: u32,
    /// Seconds of load on each proxy in each round
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=600))]
    seconds: u32,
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
    let rig = Rig::start(&options).await?;
    let trials = if options.trials.is_empty() { Trial::value_variants() } else { &options.trials };
    for trial in trials {
        println!("\n{}", trial.run(&rig).await?);
    }
    println!(
        "\nMedians of {} rounds of {} s, with their range, on one pinned core of {}.",
        rig.rounds,
        rig.seconds,
        process::cpu_model()
    );
    for peer in Peer::ALL {
        println!("{}", peer.version(&rig.site)?);
    }
    Ok(())
}
