use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Output},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use stub_sdk::{Stub, StubBuilder, Stubs};
use tempfile::TempDir;

const STUBCTL: &str = env!("CARGO_BIN_EXE_stubctl");

/// A runtime folder for one test. Dropping it kills the stubs in it.
pub struct Lab {
    runtime: TempDir,
    pub stubs: Stubs,
}

impl Lab {
    pub fn new() -> Self {
        let runtime = tempfile::tempdir().expect("a temporary folder");
        let stubs = Stubs::in_folder(runtime.path().join("steelyard-stubs")).expect("a folder");
        Self { runtime, stubs }
    }

    pub fn folder(&self) -> PathBuf {
        self.runtime.path().join("steelyard-stubs")
    }

    pub fn sockets(&self) -> usize {
        fs::read_dir(self.folder()).expect("the folder").count()
    }

    pub async fn spawn(&self) -> Stub {
        self.builder().spawn().await.expect("a stub")
    }

    pub fn builder(&self) -> StubBuilder {
        Stub::builder().executable(STUBCTL).among(&self.stubs)
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(STUBCTL);
        command.args(line.split(' ')).env_clear().env("XDG_RUNTIME_DIR", self.runtime.path());
        command
    }

    pub fn stubctl(&self, line: &str) -> Output {
        self.command(line).output().expect("stubctl runs")
    }

    pub fn json(&self, line: &str) -> Value {
        let output = self.stubctl(&format!("{line} --json"));
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice(&output.stdout).expect("JSON")
    }

    pub fn error_output(&self, line: &str) -> String {
        let output = self.stubctl(line);
        assert!(!output.status.success(), "{output:?}");
        String::from_utf8_lossy(&output.stderr).into_owned()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.stubctl("kill --all");
    }
}

pub async fn get(url: &str) -> reqwest::Result<(u16, String)> {
    let response = reqwest::Client::builder().no_proxy().build()?.get(url).send().await?;
    Ok((response.status().as_u16(), response.text().await?))
}

pub async fn until(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// A zombie keeps its entry in /proc.
pub fn is_reaped(pid: u32) -> bool {
    !Path::new(&format!("/proc/{pid}")).exists()
}

pub fn signal(stub: &Stub, signal: Signal) {
    let pid = Pid::from_raw(stub.info().pid.cast_signed()).expect("a process id");
    kill_process(pid, signal).expect("the stub is ours");
}
