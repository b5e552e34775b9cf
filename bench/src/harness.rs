//! What every trial shares: a working directory, two cores, the origin servers, and interleaved
//! rounds.

use std::{
    fs,
    path::PathBuf,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use crate::{
    Options, Result,
    load::Connection,
    origin::Origin,
    process::{self, ChildGuard},
};

const START_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Harness {
    pub work_dir: WorkDir,
    pub origin: Origin,
    pub proxy_core: usize,
    pub rounds: u32,
    pub turn_duration: Duration,
}

pub struct WorkDir {
    /// Holds the configuration files, the logs and Steelyard's databases.
    pub folder: tempfile::TempDir,
    pub steelyard: PathBuf,
}

impl Harness {
    /// Pins this process to the core that the proxy does not use. The load and the servers run
    /// there too.
    pub async fn start(options: &Options) -> Result<Self> {
        let (load_core, proxy_core) = process::two_cores()?;
        process::pin_to_core(load_core)?;
        process::raise_descriptor_limit()?;
        let steelyard = options.steelyard.canonicalize()?;
        // The directory is beside the binary, because the system's temporary directory may be in
        // memory, where a database commit costs nothing.
        let folder = tempfile::tempdir_in(steelyard.parent().ok_or("the binary has no folder")?)?;
        let work_dir = WorkDir { folder, steelyard };
        let origin = Origin::start(&work_dir, load_core).await?;
        let turn_duration = Duration::from_millis(options.millis);
        Ok(Self { work_dir, origin, proxy_core, rounds: options.rounds, turn_duration })
    }
}

/// Measures every variant once in each round, and returns each variant's results by round. A
/// different variant goes first in each round, so that a drift in the machine's speed affects all
/// equally.
pub async fn run_interleaved<E: Copy, T>(
    rounds: u32,
    variants: &[E],
    mut measure: impl AsyncFnMut(E) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut results: Vec<Vec<T>> = variants.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds as usize {
        for index in (round..).take(variants.len()).map(|index| index % variants.len()) {
            results[index].push(measure(variants[index]).await?);
        }
        eprint!(".");
    }
    eprintln!();
    Ok(results)
}

impl WorkDir {
    pub fn write(&self, file: &str, text: String) -> Result<()> {
        Ok(fs::write(self.folder.path().join(file), text)?)
    }

    /// Runs `command`, and returns once `GET path` on `port` gets a 200.
    pub async fn serve(&self, command: &mut Command, port: u16, path: &str) -> Result<ChildGuard> {
        let log = self.folder.path().join("start.log");
        let errors = fs::File::create(&log)?;
        command.current_dir(self.folder.path()).stdout(Stdio::null()).stderr(errors);
        let (running, start_time) = (ChildGuard(command.spawn()?), Instant::now());
        let probe = async || Connection::open(port).await?.get(path).await.map(drop);
        while let Err(error) = probe().await {
            if start_time.elapsed() > START_TIMEOUT {
                let log = fs::read_to_string(log)?;
                return Err(format!("{command:?} does not answer: {error}\n{log}").into());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(running)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_order_rotates_and_results_stay_with_their_variant() {
        let mut order = String::new();
        let results = run_interleaved(3, &['a', 'b'], async |variant| {
            order.push(variant);
            Ok(order.len())
        });
        assert_eq!(results.await.unwrap(), [[1, 4, 5], [2, 3, 6]]);
        assert_eq!(order, "abbaab");
    }
}
