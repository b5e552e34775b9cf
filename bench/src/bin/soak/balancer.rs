//! The balancer under test, and the reloads of its config file.

use std::{
    fs::{self, File},
    io::BufReader,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use bench::{
    Result,
    process::{ChildGuard, free_ports},
};
use reqwest::{Client, Method};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde_json::Value;
use tokio::time::{Instant, sleep};

const RELOAD_INTERVAL: Duration = Duration::from_secs(3);
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);
const STRATEGIES: [&str; 5] =
    ["smooth-weighted-round-robin", "least-connections", "latency", "uri-hash", "p2c"];

pub struct Balancer {
    pub process: ChildGuard,
    pub folder: tempfile::TempDir,
    pub program: PathBuf,
    /// This and `admin` have the form `host:port`.
    pub proxy: String,
    pub admin: String,
    client: Client,
}

/// Each version of the config has a different strategy, worker count and rate limit. It also has
/// one pool and one route that no other version has.
fn config(version: usize) -> String {
    let (strategy, workers) = (STRATEGIES[version % STRATEGIES.len()], [2, 3, 1][version % 3]);
    let rate = 1_000_000 + version;
    format!(
        "workers: {workers}
trusted_proxies: [127.0.0.1]
access_log: access.log
rate_limit: {{rate: {rate}/s}}
pools:
  default:
    strategy: {strategy}
    health: &quick {{interval: 300ms, backoff: {{initial: 100ms, max: 400ms}}, evict_after: 3}}
    breaker: {{open_for: 1s}}
    timeouts: {{response: 2s}}
  live: {{health: *quick}}
  passing-{version}:
routes:
  - {{path: /live, pool: live}}
  - {{regex: ^/passing-{version}, pool: passing-{version}}}
"
    )
}

/// Fails if `condition` is not true within [`WAIT_TIMEOUT`].
pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) -> Result<()> {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    while !condition().await {
        if Instant::now() > deadline {
            return Err(format!("waited in vain until {what}").into());
        }
        sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

impl Balancer {
    pub async fn start(program: &Path) -> Result<Self> {
        let (program, folder) = (program.canonicalize()?, tempfile::tempdir()?);
        let [proxy, admin] = free_ports()?.map(|port| format!("127.0.0.1:{port}"));
        fs::write(folder.path().join("soak.yaml"), config(0))?;
        let mut command = Command::new(&program);
        command.args(["serve", "--config", "soak.yaml", "--log-level", "error"]);
        command.args(["--listen", &proxy, "--admin", &admin]).stdout(Stdio::null());
        command.current_dir(folder.path()).env_clear().env("XDG_RUNTIME_DIR", folder.path());
        // The client keeps no idle connection, because that would count among the balancer's
        // descriptors.
        let client =
            Client::builder().no_proxy().timeout(WAIT_TIMEOUT).pool_max_idle_per_host(0).build()?;
        let balancer =
            Self { process: ChildGuard(command.spawn()?), folder, program, proxy, admin, client };
        wait_until("the balancer is ready", async || balancer.get("/readyz").await.is_ok()).await?;
        Ok(balancer)
    }

    pub async fn call(&self, method: Method, path: &str, body: &Value) -> Result<String> {
        let request = self.client.request(method, format!("http://{}{path}", self.admin));
        let reply = if body.is_null() { request } else { request.json(body) }.send().await?;
        let (status, text) = (reply.status(), reply.text().await?);
        if status.is_success() {
            Ok(text)
        } else {
            Err(format!("{path} got {status}: {text}").into())
        }
    }

    pub async fn get(&self, path: &str) -> Result<String> {
        self.call(Method::GET, path, &Value::Null).await
    }

    pub async fn wait_for_state(&self, id: &str, state: &str) -> Result<()> {
        let state_now = async || {
            let server: Value =
                serde_json::from_str(&self.get(&format!("/api/servers/{id}")).await.ok()?).ok()?;
            Some(server["state"].clone())
        };
        wait_until(&format!("{id} is {state}"), async || {
            state_now().await.is_some_and(|now| now == state)
        })
        .await
    }

    /// The sum of all series of a metric.
    pub async fn metric(&self, name: &str) -> Result<f64> {
        let (page, name) = (self.get("/metrics").await?, format!("steelyard_{name}"));
        let series = page.lines().filter(|line| line.split([' ', '{']).next() == Some(&name));
        let values = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        Ok(values.reduce(|sum, value| sum + value).ok_or(format!("there is no metric {name}"))?)
    }

    /// Reloads until `end`, and returns the number of reloads. The last reload restores the first
    /// config.
    pub async fn keep_reloading(&self, end: Instant) -> Result<usize> {
        let mut reloads = 0;
        loop {
            sleep(RELOAD_INTERVAL).await;
            reloads += 1;
            let is_last = Instant::now() >= end;
            fs::write(
                self.folder.path().join("soak.yaml"),
                config(if is_last { 0 } else { reloads }),
            )?;
            self.call(Method::POST, "/api/reload", &Value::Null).await?;
            if is_last {
                return Ok(reloads);
            }
        }
    }

    /// Stops the balancer and returns its access log, which is complete once the process has
    /// exited.
    pub async fn stop(&self) -> Result<BufReader<File>> {
        let pid = Pid::from_child(&self.process.0);
        kill_process(pid, Signal::TERM)?;
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let exit = || waitid(WaitId::Pid(pid), options).ok().flatten();
        wait_until("the balancer has stopped", async || exit().is_some()).await?;
        if exit().and_then(|exit| exit.exit_status()) != Some(0) {
            return Err("the balancer did not stop cleanly".into());
        }
        Ok(BufReader::new(File::open(self.folder.path().join("access.log"))?))
    }
}
