//! `make bench`: the CPU time that each proxy spends on a request, measured in one run.
//!
//! The proxy has one core to itself. The load generator and the servers share another, and
//! saturate first, so throughput says less about the proxy than its CPU time does.

mod load;
mod peers;
mod process;
mod report;

use std::{path::PathBuf, process::ExitCode};

use clap::Parser;
use peers::{Origin, Peer, Site};
use report::Sample;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
struct Options {
    /// The release build to measure
    steelyard: PathBuf,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=99))]
    rounds: u32,
    /// Seconds of load on each proxy in each round
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=600))]
    seconds: u32,
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    let (load_core, proxy_core) = process::two_cores()?;
    let site = Site { folder: tempfile::tempdir()?, steelyard: options.steelyard.canonicalize()? };
    let origin = Origin::start(&site, load_core)?;
    let mut samples = Peer::ALL.map(|peer| (peer, Vec::new()));

    // In turn within each round, so that a drift in the machine's speed touches all alike.
    for round in 1..=options.rounds {
        for (peer, samples) in &mut samples {
            let (proxy, port) = peer.start(&site, &origin, proxy_core)?;
            load::run(port, 1, load_core)?;
            let before = proxy.cpu_time()?;
            let requests = load::run(port, options.seconds, load_core)?;
            let sample = Sample::new(proxy.cpu_time()? - before, requests, options.seconds);
            eprintln!("round {round}: {:<9} {:.1} µs", peer.name(), sample.cpu_micros);
            samples.push(sample);
        }
    }

    println!("\n{}", report::table(&samples));
    println!(
        "Median of {} rounds of {} s, {} connections, {}-byte replies, one pinned core of {}.",
        options.rounds,
        options.seconds,
        load::CONNECTIONS,
        peers::REPLY_BYTES,
        process::cpu_model()
    );
    for peer in Peer::ALL {
        println!("{}", peer.version(&site)?);
    }
    Ok(())
}
