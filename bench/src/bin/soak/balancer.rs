//! The balancer under test, with its reloads and upgrades.

use std::{
    cell::Cell,
    fs::{self, File},
    io::BufReader,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use bench::{Result, process::free_ports};
use reqwest::{Client, Method};
use rustix::process::{
    Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, waitpid,
};
use serde_json::Value;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep},
};

/// The shortest of a request's timeouts. Every stall is shorter.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// These must be 0 in every process.
const FAULT_METRICS: [&str; 3] =
    ["panics_total", "worker_restarts_total", "access_log_dropped_total"];
const RELOAD_INTERVAL: Duration = Duration::from_secs(3);
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);
const STRATEGIES: [&str; 5] =
    ["smooth-weighted-round-robin", "least-connections", "latency", "uri-hash", "p2c"];

pub struct Balancer {
    /// The process in charge, and the one that it has replaced while that one drains.
    pid: Cell<Pid>,
    draining: Cell<Option<Pid>>,
    has_stopped: Cell<bool>,
    /// Keeps reloads and upgrades apart, because the balancer refuses a reload during an upgrade.
    control: Mutex<()>,
    pub folder: tempfile::TempDir,
    pub program: PathBuf,
    /// This and `admin` have the form `host:port`.
    pub proxy: String,
    pub admin: String,
    pub client: Client,
}

/// Each version of the config has a different strategy, worker count and rate limit. It also has
/// one pool and one route that no other version has.
fn config(version: usize) -> String {
    let (strategy, workers) = (STRATEGIES[version % STRATEGIES.len()], [2, 3, 1][version % 3]);
    let (rate, timeout) = (1_000_000 + version, REQUEST_TIMEOUT.as_secs());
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
    timeouts: &timeouts {{connect: {timeout}s, response: {timeout}s}}
  live: {{health: *quick, timeouts: *timeouts}}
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

/// Collects the exit status of a child process, calls `forget`, and fails unless the status is 0.
async fn wait_for_clean_exit(pid: Pid, forget: impl FnOnce()) -> Result<()> {
    let mut exit = None;
    wait_until(&format!("process {pid} has exited"), async || {
        exit = waitpid(Some(pid), WaitOptions::NOHANG).ok().flatten();
        exit.is_some()
    })
    .await?;
    // The id may now be given to another process.
    forget();
    match exit.and_then(|(_, status)| status.exit_status()) {
        Some(0) => Ok(()),
        _ => Err(format!("the balancer's process {pid} did not stop cleanly").into()),
    }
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
        // After an upgrade, the new process then becomes a child of this one.
        set_child_subreaper(Some(getpid()))?;
        let pid = Cell::new(Pid::from_child(&command.spawn()?));
        let (draining, has_stopped, control) = Default::default();
        let balancer =
            Self { pid, draining, has_stopped, control, folder, program, proxy, admin, client };
        wait_until("the balancer is ready", async || balancer.get("/readyz").await.is_ok()).await?;
        Ok(balancer)
    }

    pub fn pid(&self) -> Pid {
        self.pid.get()
    }

    /// The process in charge, once any upgrade that is under way has replaced it.
    pub async fn settled_pid(&self) -> Pid {
        let _control = self.control.lock().await;
        self.pid()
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

    /// The events whose `seq` is above `after`.
    pub async fn events(&self, after: u64) -> Result<Vec<Value>> {
        let mut reply: Value =
            serde_json::from_str(&self.get(&format!("/api/events?after={after}")).await?)?;
        Ok(serde_json::from_value(reply["events"].take())?)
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

    /// Returns a message for each of the metrics that is not 0.
    pub async fn check_zero(&self, metrics: &[&str]) -> Result<Vec<String>> {
        let mut problems = Vec::new();
        for metric in metrics {
            let value = self.metric(metric).await?;
            problems.extend((value != 0.0).then(|| format!("{metric} ends at {value}")));
        }
        Ok(problems)
    }

    /// Call this before a process is replaced or stopped, because its counters end with it.
    pub async fn check_for_faults(&self) -> Result<Vec<String>> {
        self.check_zero(&FAULT_METRICS).await
    }

    /// Upgrades to the same binary, and returns when the old process has drained and exited.
    pub async fn upgrade(&self) -> Result<()> {
        let control = self.control.lock().await;
        let (old, mut new) = (self.pid(), None);
        kill_process(old, Signal::USR2)?;
        let answering = async || {
            let status: Value = serde_json::from_str(&self.get("/api/status").await.ok()?).ok()?;
            Pid::from_raw(status["pid"].as_i64()?.try_into().ok()?)
        };
        wait_until("a new process answers", async || {
            new = answering().await.filter(|&pid| pid != old);
            new.is_some()
        })
        .await?;
        self.draining.set(Some(self.pid.replace(new.ok_or("no new process answers")?)));
        drop(control);
        wait_for_clean_exit(old, || self.draining.set(None)).await
    }

    /// Reloads until `end`, and returns the number of reloads. The last reload restores the first
    /// config.
    pub async fn keep_reloading(&self, end: Instant) -> Result<usize> {
        let mut reloads = 0;
        loop {
            sleep(RELOAD_INTERVAL).await;
            let _control = self.control.lock().await;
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
        kill_process(self.pid(), Signal::TERM)?;
        wait_for_clean_exit(self.pid(), || self.has_stopped.set(true)).await?;
        Ok(BufReader::new(File::open(self.folder.path().join("access.log"))?))
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        let current = Some(self.pid()).filter(|_| !self.has_stopped.get());
        for pid in current.into_iter().chain(self.draining.get()) {
            // This fails only if the process is already gone.
            let _ = kill_process(pid, Signal::KILL);
        }
    }
}
