//! `serve` and `join` in a PID namespace of their own, as in a container.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};
use tokio::process::Command;

use crate::support::{Balancer, PROGRAM, Port, TestDir, wait_until, with_timeout};

/// Runs `init`, and after it the binary under test, as process 1 of a new PID namespace. The user
/// namespace lets any user do that. Killing the command kills everything in the namespace.
fn in_container(dir: &TestDir, init: &[&str], arguments: &str) -> Command {
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--pid", "--fork", "--kill-child"]).args(init).arg(PROGRAM);
    let mut command = dir.configure(unshare, arguments);
    command.env("PATH", std::env::var_os("PATH").unwrap());
    command
}

/// The children of a process, including zombies, with the ids that they have outside the container.
fn children(parent: u32) -> Vec<u32> {
    let is_child = |id: &u32| {
        let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap_or_default();
        status.contains(&format!("\nPPid:\t{parent}\n"))
    };
    let entries = fs::read_dir("/proc").unwrap();
    entries.filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok()).filter(is_child).collect()
}

fn signal(id: u32, signal: Signal) {
    kill_process(Pid::from_raw(id.cast_signed()).unwrap(), signal).unwrap();
}

/// Sends SIGUSR2 to the only process in the container that has no child.
fn request_upgrade(container: &Balancer) {
    let line = std::iter::successors(Some(container.pid()), |&id| children(id).pop());
    signal(line.last().unwrap(), Signal::USR2);
}

#[tokio::test]
async fn an_upgrade_is_refused_if_the_container_would_end() {
    for (init, cause) in [
        (&[][..], "this is process 1"),
        (&["tini", "--"], "this is the main command of tini"),
        (&["--mount-proc", "dumb-init"], "this is the main command of dumb-init"),
        (&["tini", "--", "sh", "-c", r#""$0" "$@"; exit"#], "this is the main command of tini"),
    ] {
        let dir = TestDir::new();
        let balancer = dir.start(&mut in_container(&dir, init, "serve")).await;
        request_upgrade(&balancer);
        dir.wait_for_text("log", &format!("{cause}, and its container would end")).await;
        assert!(balancer.has_event("upgrade_failed").await);
    }
}

#[tokio::test]
async fn upgrades_are_allowed_under_an_init_that_outlives_its_services() {
    let dir = TestDir::new();
    let init = ["bash", "-c", r#""$0" "$@" & exec -a /sbin/init sleep 600"#];
    let balancer = dir.start(&mut in_container(&dir, &init, "serve")).await;
    let init = children(balancer.pid())[0];
    for _ in 0..2 {
        let pid = async || balancer.ok("GET /api/status", "").await["pid"].clone();
        let (old, before) = (pid().await, children(init));
        let is_running = |id: &&u32| !fs::read(format!("/proc/{id}/cmdline")).unwrap().is_empty();
        signal(*before.iter().find(is_running).unwrap(), Signal::USR2);
        wait_until("init has adopted the new process", async || children(init) != before).await;
        assert_ne!(pid().await, old);
    }
}

#[tokio::test]
async fn join_as_process_1_reaps_the_orphans_of_its_command() {
    let (dir, admin) = (TestDir::new(), Port::reserve());
    let script = "for n in 1 2 3; do (sleep 600 &); done; echo yes >started; trap 'exit 7' HUP
        while :; do sleep 0.05; done";
    let mut join = in_container(&dir, &[], &format!("join --admin {} -p 1", admin.address()));
    let log = fs::File::create(dir.path("log")).unwrap();
    let mut container = join.args(["--", "sh", "-c", script]).stderr(log).spawn().unwrap();
    dir.wait_for_text("started", "yes").await;
    let join = children(container.id().unwrap())[0];
    let is_orphan =
        |id: &u32| fs::read_to_string(format!("/proc/{id}/comm")).is_ok_and(|it| it == "sleep\n");
    let orphans = || Vec::from_iter(children(join).into_iter().filter(is_orphan));
    wait_until("join has adopted the orphans", async || orphans().len() == 3).await;

    orphans().into_iter().for_each(|orphan| signal(orphan, Signal::KILL));
    wait_until("no zombie is left", async || orphans().is_empty()).await;
    signal(join, Signal::HUP);
    assert_eq!(with_timeout(container.wait()).await.unwrap().code(), Some(7));
}
