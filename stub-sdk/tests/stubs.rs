//! The SDK and `stubctl` with real processes, and no balancer.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use stub_sdk::{Change, Error, Health, MAX_STUBS, Spawn, Stub, Stubs};
use tempfile::TempDir;

const STUBCTL: &str = env!("CARGO_BIN_EXE_stubctl");

/// A runtime folder of the test's own. Its stubs end with it.
struct Lab {
    runtime: TempDir,
    stubs: Stubs,
}

impl Lab {
    fn new() -> Self {
        let runtime = tempfile::tempdir().expect("a temporary folder");
        let stubs = Stubs::in_folder(runtime.path().join("steelyard-stubs")).expect("a folder");
        Self { runtime, stubs }
    }

    fn folder(&self) -> PathBuf {
        self.runtime.path().join("steelyard-stubs")
    }

    fn sockets(&self) -> usize {
        fs::read_dir(self.folder()).expect("the folder").count()
    }

    async fn spawn(&self) -> Stub {
        self.stubs.spawn(Spawn::with_executable(STUBCTL)).await.expect("a stub")
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(STUBCTL);
        command.args(line.split(' ')).env_clear().env("XDG_RUNTIME_DIR", self.runtime.path());
        command
    }

    fn stubctl(&self, line: &str) -> Output {
        self.command(line).output().expect("stubctl runs")
    }

    fn json(&self, line: &str) -> Value {
        let output = self.stubctl(&format!("{line} --json"));
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice(&output.stdout).expect("JSON")
    }

    fn refusal(&self, line: &str) -> String {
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

async fn get(url: &str) -> reqwest::Result<(u16, String)> {
    let response = reqwest::Client::builder().no_proxy().build()?.get(url).send().await?;
    Ok((response.status().as_u16(), response.text().await?))
}

async fn until(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// A zombie keeps its entry in /proc.
fn is_reaped(pid: u32) -> bool {
    !Path::new(&format!("/proc/{pid}")).exists()
}

fn signal(stub: &Stub, signal: Signal) {
    let pid = Pid::from_raw(stub.info().pid.cast_signed()).expect("a process id");
    kill_process(pid, signal).expect("the stub is ours");
}

#[tokio::test]
async fn replies_and_health_change_live_and_apart() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    let (id, url) = (&stub.info().id, &stub.info().url);
    let health = format!("{url}/health");
    assert_eq!(get(url).await.unwrap(), (200, "hello from stub-1\n".into()));

    lab.json("set stub-1 --status 418 --body teapot");
    assert_eq!(get(url).await.unwrap(), (418, "teapot".into()));
    assert_eq!(get(&health).await.unwrap().0, 200);

    let change = Change { normal: true, health: Some(Health::Fail), ..Change::default() };
    assert_eq!(lab.stubs.set(id, change).await.unwrap().requests, 2);
    assert_eq!((get(url).await.unwrap().0, get(&health).await.unwrap().0), (200, 503));
}

#[tokio::test]
async fn a_delay_holds_replies_back_but_not_probes() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    lab.json("set stub-1 --delay 10m");
    let slow = tokio::spawn({
        let url = stub.info().url.clone();
        async move { get(&url).await }
    });
    until("the request arrives", || lab.json("list")["stubs"][0]["requests"] == 1).await;
    assert_eq!(get(&format!("{}/health", stub.info().url)).await.unwrap().0, 200);
    lab.stubs.kill(&stub.info().id).await.unwrap();
    assert!(slow.await.unwrap().is_err());
}

#[tokio::test]
async fn a_dropped_handle_leaves_no_process_and_no_socket() {
    let lab = Lab::new();
    let pid = lab.spawn().await.info().pid;
    until("the stub is reaped", || is_reaped(pid)).await;
    assert_eq!(lab.sockets(), 0);
}

#[tokio::test]
async fn a_crashed_stubs_socket_is_cleaned_up_and_its_id_is_free() {
    let lab = Lab::new();
    for clean_by_listing in [true, false] {
        let stub = lab.spawn().await;
        assert_eq!(stub.info().id.as_str(), "stub-1");
        signal(&stub, Signal::KILL);
        until("the stub is reaped", || is_reaped(stub.info().pid)).await;
        assert_eq!(lab.sockets(), 1);
        if clean_by_listing {
            assert_eq!((lab.stubs.list().await.unwrap(), lab.sockets()), (vec![], 0));
        }
    }
    assert_eq!(lab.spawn().await.info().id.as_str(), "stub-1");
}

#[tokio::test]
async fn a_frozen_stub_can_still_be_killed() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    signal(&stub, Signal::STOP);
    assert_eq!(lab.json("kill --all")["killed"][0], "stub-1");
    until("the stub is reaped", || is_reaped(stub.info().pid)).await;
    assert_eq!(lab.sockets(), 0);
}

#[tokio::test]
async fn stubctls_stubs_outlive_it_and_the_sdk_sees_them() {
    let lab = Lab::new();
    lab.json("spawn -n 2 --id web --no-register");
    let stubs = lab.stubs.list().await.unwrap();
    assert_eq!(get(&stubs[1].url).await.unwrap().1, "hello from web-2\n");

    let error = lab.refusal("kill nobody web-2");
    assert!(error.contains("there is no stub nobody"), "{error}");
    assert!(get(&stubs[1].url).await.is_err());
    assert_eq!(lab.stubs.ids().await.unwrap(), [stubs[0].id.clone()]);
}

#[tokio::test]
async fn stubs_spawned_at_once_get_distinct_ids_up_to_the_limit() {
    let lab = Lab::new();
    let spawns = (0..=MAX_STUBS).map(|_| lab.stubs.spawn(Spawn::with_executable(STUBCTL)));
    let spawned = futures_util::future::join_all(spawns).await;
    let errors: Vec<_> = spawned.iter().filter_map(|stub| stub.as_ref().err()).collect();
    assert_eq!(errors, [&Error::TooMany]);
    let ids = lab.stubs.ids().await.unwrap().into_iter().map(|id| id.to_string());
    assert!(ids.eq((1..=MAX_STUBS).map(|n| format!("stub-{n}"))));
}

#[tokio::test]
async fn logs_show_past_requests_and_follow_new_ones_until_the_stub_ends() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    get(&format!("{}/first", stub.info().url)).await.unwrap();
    assert!(lab.stubctl("logs stub-1").stdout.ends_with(b" 200 GET /first\n"));

    let mut follower = lab.command("logs stub-1 -f").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.ends_with("/first")));
    get(&format!("{}/second", stub.info().url)).await.unwrap();
    assert!(lines.next().unwrap().ends_with("200 GET /second"));
    drop(stub);
    assert!(follower.wait().unwrap().success());
}

#[tokio::test]
async fn each_refusal_names_its_fix_and_leaves_no_stub() {
    let lab = Lab::new();
    let stub = lab.spawn().await;
    let port = stub.info().port;
    // Bound but not listening, so it refuses connections and no one else can take it.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    for (line, advice) in [
        ("spawn --no-register --id stub-1".to_owned(), "choose another"),
        (format!("spawn --no-register --port {port}"), "address in use"),
        ("spawn --no-register --id ../up".to_owned(), "letters, digits"),
        (format!("spawn --admin {}", closed.local_addr().unwrap()), "--no-register"),
        (format!("spawn --admin {port}"), "not Steelyard's admin API"),
        ("set stub-1 --delay 200".to_owned(), "needs a unit"),
        ("set stub-1 --status 99".to_owned(), "200 to 599"),
    ] {
        let error = lab.refusal(&line);
        assert!(error.contains(advice), "{line}: {error}");
    }
    assert_eq!(lab.sockets(), 1);
}

#[tokio::test]
async fn a_program_that_is_no_stub_and_a_shared_folder_are_refused() {
    let lab = Lab::new();
    let error = lab.stubs.spawn(Spawn::with_executable("true")).await.unwrap_err();
    assert!(matches!(error, Error::Start { .. }), "{error}");

    fs::set_permissions(lab.folder(), fs::Permissions::from_mode(0o777)).unwrap();
    assert!(matches!(Stubs::in_folder(lab.folder()), Err(Error::Folder { .. })));
}
