//! SIGUSR2, with traffic flowing.

use std::{cell::Cell, fs, os::unix::fs::symlink};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::{net::UnixDatagram, process::Command};

use crate::support::{
    Backend, Balancer, Home,
    http1::{GET, Wire},
    load::Load,
    soon,
    tls::{EC, SITE},
    until,
};
use crate::udp::{self, Echo};

const PROGRAM: &str = env!("CARGO_BIN_EXE_steelyard");

/// A balancer that runs from a link, which the test can point elsewhere.
struct Lineage(Balancer);

impl Lineage {
    async fn start() -> (Self, UnixDatagram) {
        let home = Home::new();
        symlink(PROGRAM, home.path("steelyard")).unwrap();
        home.write("steelyard.yaml", "pid_file: pid");
        let systemd = UnixDatagram::bind(home.path("notify")).unwrap();
        let mut command =
            home.prepared(Command::new(home.path("steelyard")), "serve -c steelyard.yaml");
        (Self(home.start(command.env("NOTIFY_SOCKET", home.path("notify"))).await), systemd)
    }

    fn head(&self) -> Option<Pid> {
        Pid::from_raw(self.0.home.read("pid").trim().parse().ok()?)
    }

    /// Written by a shell: a file that a thread here had open could be refused as busy.
    async fn install(&self, script: &str) {
        let write =
            r#"printf '#!/bin/sh\n%s\n' "$1" >"$0.new" && chmod +x "$0.new" && mv "$0.new" "$0""#;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", write]).arg(self.0.home.path("steelyard")).arg(script);
        assert!(shell.status().await.unwrap().success());
    }

    async fn upgrade(&self) -> Pid {
        let old = self.head().unwrap();
        kill_process(old, Signal::USR2).unwrap();
        let pid = async || self.0.ok("GET /api/status", "").await["pid"].clone();
        until("another process answers", async || pid().await != old.as_raw_pid()).await;
        self.head().unwrap()
    }
}

impl Drop for Lineage {
    fn drop(&mut self) {
        self.head().inspect(|&pid| _ = kill_process(pid, Signal::KILL));
    }
}

#[tokio::test]
async fn upgrades_fail_no_request_and_lose_no_registration() {
    let ((mut lineage, _systemd), a) = (Lineage::start().await, Backend::start("a"));
    let balancer = &lineage.0;
    balancer.admit(json!({"id": "a", "url": a.url()})).await;
    lineage.install(&format!(r#"echo >ran-new; exec {PROGRAM} "$@""#)).await;
    let (is_over, mut registered) = (Cell::new(false), 0);
    let load = Load::during(&balancer.proxy, async |load| {
        let upgrades = async {
            for _ in 0..3 {
                lineage.upgrade().await;
                load.goes_on().await;
            }
            is_over.set(true);
        };
        let registrations = async {
            while !is_over.get() {
                registered += 1;
                let body = json!({"id": registered, "url": "127.0.0.1:1", "pool": "idle", "health": "off"});
                assert_eq!(balancer.call("POST /register", body).await.0, 201);
            }
        };
        tokio::join!(upgrades, registrations);
    })
    .await;
    assert!(load.closed.get() >= 12 && balancer.home.path("ran-new").exists());
    assert_eq!(balancer.servers().await.len(), registered + 1);
    assert!(lineage.0.exit().await.success());
    let rival = soon(lineage.0.home.command("serve").output()).await.unwrap();
    assert!(String::from_utf8_lossy(&rival.stderr).contains("in use"), "the lock was let go of");
}

#[tokio::test]
async fn the_old_process_finishes_its_streams_and_leaves_its_stubs_to_the_new() {
    let (mut lineage, systemd) = Lineage::start().await;
    let balancer = &lineage.0;
    let stub = balancer.ok("POST /api/stubs", "pool=lab").await;
    let puppet = crate::support::http1::Puppet::join(balancer, "p").await;
    let (mut client, mut server, _) = puppet.receive(balancer, GET).await;
    server.say("HTTP/1.1 200 OK\r\ncontent-length: 8\r\n\r\nhalf").await;
    let new = lineage.upgrade().await;
    balancer.home.until_holds("log", "for requests in flight").await;
    server.say("rest").await;
    assert_eq!(client.hear_reply().await.1, "halfrest");
    assert!(lineage.0.exit().await.success());

    let mut told = Vec::new();
    while told.len() < 3 {
        let mut news = [0; 64];
        let length = soon(systemd.recv(&mut news)).await.unwrap();
        told.push(String::from_utf8_lossy(&news[..length]).into_owned());
    }
    assert!(told.contains(&format!("MAINPID={new}")) && told[0] == "READY=1", "{told:?}");
    assert_eq!(lineage.0.ok("GET /api/stubs/stub-1", "").await["pid"], stub["pid"]);
    kill_process(new, Signal::TERM).unwrap();
    until("it has tidied up", async || lineage.head().is_none()).await;
    let is_running =
        || fs::read(format!("/proc/{}/cmdline", stub["pid"])).is_ok_and(|line| !line.is_empty());
    until("the stub has ended", async || !is_running()).await;
}

#[tokio::test]
async fn if_the_new_process_fails_the_old_one_carries_on() {
    let ((lineage, _systemd), a) = (Lineage::start().await, Backend::start("a"));
    let balancer = &lineage.0;
    balancer.admit(json!({"id": "a", "url": a.url()})).await;
    balancer.home.write("notes.db", "not a database");
    Load::during(&balancer.proxy, async |_| {
        for (script, cause) in [
            ("exit 3".to_owned(), "exit status: 3"),
            ("kill -9 $$".to_owned(), "SIGKILL"),
            (format!("exec {PROGRAM} serve -c absent.yaml"), "absent.yaml: no such file"),
            // This one fails only after it has been handed everything.
            (format!("exec {PROGRAM} serve --database notes.db"), "notes.db is damaged"),
        ] {
            lineage.install(&script).await;
            balancer.signal(Signal::USR2);
            let events = async || balancer.ok("GET /api/events", "").await.to_string();
            until(cause, async || events().await.contains(cause)).await;
            balancer.ok("PATCH /api/servers/a", json!({"weight": cause.len()})).await;
        }
    })
    .await;
    let status = balancer.ok("GET /api/status", "").await;
    assert!(status["pid"] == balancer.pid() && status["warnings"].to_string().contains("notes.db"));
    lineage.install(&format!(r#"exec {PROGRAM} "$@""#)).await;
    lineage.upgrade().await;
    assert_eq!(balancer.server("a").await["weight"], "notes.db is damaged".len());
}

#[tokio::test]
async fn edits_and_leavings_outlast_a_failed_upgrade_and_a_good_one() {
    let ((lineage, _systemd), a) = (Lineage::start().await, Backend::start("a"));
    let balancer = &lineage.0;
    let yaml =
        format!("pid_file: pid\npools: {{default: {{servers: [{{id: a, url: '{}'}}]}}}}", a.url());
    balancer.reload(&yaml).await;
    balancer.ok("PATCH /api/servers/a", "weight=7").await;
    balancer.ok("DELETE /register/a", "").await;
    // The first fails only once it has taken the server out of the database.
    for (yaml, cause) in
        [("pid_file: no/such", "cannot write the pid"), ("database: new.db", "start empty")]
    {
        balancer.home.write("steelyard.yaml", yaml);
        balancer.signal(Signal::USR2);
        until(cause, async || balancer.ok("GET /api/events", "").await.to_string().contains(cause))
            .await;
    }
    balancer.home.write("steelyard.yaml", &yaml);
    lineage.upgrade().await;
    let server = balancer.server("a").await;
    assert_eq!((&server["weight"], &server["state"]), (&json!(7), &json!("draining")));
}

#[tokio::test]
async fn https_and_streams_are_handed_over_too() {
    let ((lineage, _systemd), a) = (Lineage::start().await, Backend::start("a"));
    let (balancer, home) = (&lineage.0, &lineage.0.home);
    home.issue("site", "DNS:site.test", EC, 90).await;
    let streams = "[{listen: '127.0.0.1:0', pool: default}, {protocol: udp, listen: '127.0.0.1:0', pool: dns}]";
    balancer.reload(&format!("pid_file: pid\ntls: {{{SITE}}}\nstreams: {streams}")).await;
    balancer.admit(json!({"id": "a", "url": a.url()})).await;
    let _echo = Echo::join(balancer, 'e', None).await;
    let [https, tcp, udp] =
        [balancer.listener(0).await, balancer.listener(1).await, balancer.listener(2).await];
    let (caller, is_over) = (udp::client(udp).await, Cell::new(false));
    let load = Load::during(&tcp.to_string(), async |_| {
        let others = async {
            while !is_over.get() {
                let mut client = home.connect_securely(https).await;
                client.say(GET).await;
                assert_eq!(
                    (client.hear_reply().await.0, udp::ask(&caller, b"?").await),
                    (200, 'e')
                );
            }
        };
        let upgrade = async {
            lineage.upgrade().await;
            home.until_holds("log", "for requests in flight").await;
            is_over.set(true);
        };
        tokio::join!(others, upgrade);
    })
    .await;
    assert_eq!((load.closed.get(), balancer.listener(1).await), (0, tcp));
}

#[tokio::test]
async fn a_database_in_memory_is_not_given_up() {
    let home = Home::new();
    let balancer = home.start(&mut home.command("serve --database :memory:")).await;
    balancer.signal(Signal::USR2);
    home.until_holds("log", "the old process carries on: the database is in memory").await;
}
