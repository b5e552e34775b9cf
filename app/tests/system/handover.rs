//! Binary upgrades with SIGUSR2, under load.

use std::{cell::Cell, fs};

use rustix::{
    net::RecvFlags,
    process::{Signal, kill_process, test_kill_process},
};
use serde_json::json;
use tokio::net::{TcpStream, UnixDatagram};

use crate::support::{
    Backend, PROGRAM, TestDir, UpgradableBalancer,
    http1::{GET, MockBackend, SocketExt},
    load::Load,
    tls::{EC_KEY, SITE_TLS},
    wait_until, with_timeout,
};
use crate::udp::{self, EchoServer};

#[tokio::test]
async fn upgrades_fail_no_request_and_lose_no_registration() {
    let ((mut upgradable, _systemd), a) = (UpgradableBalancer::start().await, Backend::start("a"));
    let balancer = &upgradable.0;
    balancer.register_healthy(json!({"id": "a", "url": a.url()})).await;
    upgradable.install(&format!(r#"echo >ran-new; exec {PROGRAM} "$@""#)).await;
    let (is_done, mut registered) = (Cell::new(false), 0);
    let load = Load::during(&balancer.proxy, async |load| {
        let upgrades = async {
            for _ in 0..3 {
                upgradable.upgrade().await;
                load.wait_for_progress().await;
            }
            is_done.set(true);
        };
        let registrations = async {
            while !is_done.get() {
                registered += 1;
                let body = json!({"id": registered, "url": "127.0.0.1:1", "pool": "idle", "health": "off"});
                assert_eq!(balancer.call("POST /register", body).await.0, 201);
            }
        };
        tokio::join!(upgrades, registrations);
    })
    .await;
    assert!(load.closed.get() >= 12 && balancer.dir.path("ran-new").exists());
    assert_eq!(balancer.servers().await.len(), registered + 1);
    assert!(upgradable.0.exit().await.success());
    let second = with_timeout(upgradable.0.dir.command("serve").output()).await.unwrap();
    assert!(String::from_utf8_lossy(&second.stderr).contains("in use"), "the lock was let go of");
}

#[tokio::test]
async fn the_old_process_finishes_its_streams_and_leaves_its_stubs_to_the_new() {
    let (mut upgradable, systemd) = UpgradableBalancer::start().await;
    let balancer = &upgradable.0;
    let stub = balancer.ok("POST /api/stubs", "pool=lab").await;
    let mock = MockBackend::register(balancer, "p").await;
    let (mut client, mut server, _) = mock.receive(balancer, GET).await;
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 8\r\n\r\nhalf").await;
    let new = upgradable.upgrade().await;
    balancer.dir.wait_for_text("log", "for requests in flight").await;
    server.send("rest").await;
    assert_eq!(client.read_reply().await.1, "halfrest");
    assert!(upgradable.0.exit().await.success());

    let mut notifications = Vec::new();
    while notifications.len() < 3 {
        let mut message = [0; 64];
        let length = with_timeout(systemd.recv(&mut message)).await.unwrap();
        notifications.push(String::from_utf8_lossy(&message[..length]).into_owned());
    }
    assert!(
        notifications.contains(&format!("MAINPID={new}")) && notifications[0] == "READY=1",
        "{notifications:?}"
    );
    assert_eq!(upgradable.0.ok("GET /api/stubs/stub-1", "").await["pid"], stub["pid"]);
    kill_process(new, Signal::TERM).unwrap();
    wait_until("it has tidied up", async || upgradable.current_pid().is_none()).await;
    let is_running =
        || fs::read(format!("/proc/{}/cmdline", stub["pid"])).is_ok_and(|line| !line.is_empty());
    wait_until("the stub has ended", async || !is_running()).await;
}

#[tokio::test]
async fn if_the_new_process_fails_the_old_one_carries_on() {
    let ((upgradable, _systemd), a) = (UpgradableBalancer::start().await, Backend::start("a"));
    let balancer = &upgradable.0;
    balancer.register_healthy(json!({"id": "a", "url": a.url()})).await;
    balancer.dir.write("notes.db", "not a database");
    Load::during(&balancer.proxy, async |_| {
        for (script, cause) in [
            ("exit 3".to_owned(), "exit status: 3"),
            ("kill -9 $$".to_owned(), "SIGKILL"),
            (format!("exec {PROGRAM} serve -c absent.yaml"), "absent.yaml: no such file"),
            // This process fails only after it has received the whole handover.
            (format!("exec {PROGRAM} serve --database notes.db"), "notes.db is damaged"),
        ] {
            upgradable.install(&script).await;
            balancer.signal(Signal::USR2);
            let events = async || balancer.ok("GET /api/events", "").await.to_string();
            wait_until(cause, async || events().await.contains(cause)).await;
            balancer.ok("PATCH /api/servers/a", json!({"weight": cause.len()})).await;
        }
    })
    .await;
    let status = balancer.ok("GET /api/status", "").await;
    assert!(status["pid"] == balancer.pid() && status["warnings"].to_string().contains("notes.db"));
    upgradable.install(&format!(r#"exec {PROGRAM} "$@""#)).await;
    upgradable.upgrade().await;
    assert_eq!(balancer.server("a").await["weight"], "notes.db is damaged".len());
}

/// Starts a reply that never ends, which keeps the current process draining after an upgrade.
async fn hold_a_request(upgradable: &UpgradableBalancer, mock: &MockBackend) -> [TcpStream; 2] {
    let (mut client, mut server, _) = mock.receive(&upgradable.0, GET).await;
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 8\r\n\r\nhalf").await;
    client.read_until("half").await;
    [client, server]
}

/// The process that systemd was last told is the main one.
fn main_pid(systemd: &UnixDatagram) -> Option<String> {
    let receive = || {
        let mut message = [0; 64];
        let (length, _) = rustix::net::recv(systemd, &mut message, RecvFlags::DONTWAIT).ok()?;
        Some(String::from_utf8_lossy(&message[..length]).into_owned())
    };
    std::iter::from_fn(receive).filter_map(|it| Some(it.strip_prefix("MAINPID=")?.into())).last()
}

#[tokio::test]
async fn a_crash_of_the_new_process_fails_the_old_one_so_that_systemd_restarts_it() {
    // With two upgrades, the failure has to pass through the process in the middle.
    for upgrades in [1, 2] {
        let (mut upgradable, systemd) =
            UpgradableBalancer::start_program(PROGRAM, "grace: {stop: 100ms}").await;
        let (first, mock) = (upgradable.0.pid(), MockBackend::register(&upgradable.0, "p").await);
        let mut held = Vec::new();
        for _ in 0..upgrades {
            held.push(hold_a_request(&upgradable, &mock).await);
            let old = upgradable.current_pid().unwrap();
            upgradable.upgrade().await;
            upgradable.0.dir.wait_for_text("log", &format!("process {old} waits")).await;
        }
        kill_process(upgradable.current_pid().unwrap(), Signal::KILL).unwrap();
        assert_eq!(upgradable.0.exit().await.code(), Some(1));
        assert_eq!(main_pid(&systemd), Some(first.to_string()));
        let dir = &upgradable.0.dir;
        assert!(dir.log().contains("failed after it had taken over (signal: 9"));
        dir.start(&mut dir.command("serve -c steelyard.yaml")).await.server("p").await;
    }
}

#[tokio::test]
async fn a_crash_of_a_process_that_was_replaced_in_its_turn_restarts_nothing() {
    let (mut upgradable, systemd) = UpgradableBalancer::start().await;
    let (dir, mock) = (upgradable.0.dir.clone(), MockBackend::register(&upgradable.0, "p").await);
    let [mut client, mut server] = hold_a_request(&upgradable, &mock).await;
    let second = upgradable.upgrade().await;
    dir.wait_for_text("log", &format!("process {} waits", upgradable.0.pid())).await;
    let _held = hold_a_request(&upgradable, &mock).await;
    let third = upgradable.upgrade().await;
    dir.wait_for_text("log", &format!("process {second} waits")).await;

    kill_process(second, Signal::KILL).unwrap();
    wait_until("it is reaped", async || test_kill_process(second).is_err()).await;
    server.send("rest").await;
    client.read_until("rest").await;
    assert!(upgradable.0.exit().await.success());
    assert_eq!(main_pid(&systemd), Some(third.to_string()));
}

#[tokio::test]
async fn edits_and_deregistrations_survive_a_failed_upgrade_and_a_good_one() {
    let ((upgradable, _systemd), a) = (UpgradableBalancer::start().await, Backend::start("a"));
    let balancer = &upgradable.0;
    let yaml =
        format!("pid_file: pid\npools: {{default: {{servers: [{{id: a, url: '{}'}}]}}}}", a.url());
    balancer.reload(&yaml).await;
    balancer.ok("PATCH /api/servers/a", "weight=7").await;
    balancer.ok("DELETE /register/a", "").await;
    // The first upgrade fails only after the new process has removed the server from the database.
    for (yaml, cause) in
        [("pid_file: no/such", "cannot write the pid"), ("database: new.db", "start empty")]
    {
        balancer.dir.write("steelyard.yaml", yaml);
        balancer.signal(Signal::USR2);
        wait_until(cause, async || {
            balancer.ok("GET /api/events", "").await.to_string().contains(cause)
        })
        .await;
    }
    balancer.dir.write("steelyard.yaml", &yaml);
    upgradable.upgrade().await;
    let server = balancer.server("a").await;
    assert_eq!((&server["weight"], &server["state"]), (&json!(7), &json!("draining")));
}

#[tokio::test]
async fn https_and_streams_are_handed_over_too() {
    let ((upgradable, _systemd), a) = (UpgradableBalancer::start().await, Backend::start("a"));
    let (balancer, dir) = (&upgradable.0, &upgradable.0.dir);
    dir.issue_certificate("site", "DNS:site.test", EC_KEY, 90).await;
    let streams = "[{listen: '127.0.0.1:0', pool: default}, {protocol: udp, listen: '127.0.0.1:0', pool: dns}]";
    balancer.reload(&format!("pid_file: pid\ntls: {{{SITE_TLS}}}\nstreams: {streams}")).await;
    balancer.register_healthy(json!({"id": "a", "url": a.url()})).await;
    upgrade_under_https_and_stream_load(&upgradable).await;
}

/// Upgrades while clients use the HTTPS, TCP and UDP listeners, which must be configured in that
/// order. The UDP stream's pool must be `dns`.
pub async fn upgrade_under_https_and_stream_load(upgradable: &UpgradableBalancer) {
    let (balancer, dir) = (&upgradable.0, &upgradable.0.dir);
    let _echo = EchoServer::register(balancer, 'e', None).await;
    let [https, tcp, udp] =
        [balancer.listener(0).await, balancer.listener(1).await, balancer.listener(2).await];
    let (udp_client, is_done) = (udp::client(udp).await, Cell::new(false));
    let load = Load::during(&tcp.to_string(), async |_| {
        let others = async {
            while !is_done.get() {
                let mut client = dir.connect_tls(https).await;
                client.send(GET).await;
                assert_eq!(
                    (client.read_reply().await.0, udp::round_trip(&udp_client, b"?").await),
                    (200, 'e')
                );
            }
        };
        let upgrade = async {
            upgradable.upgrade().await;
            dir.wait_for_text("log", "for requests in flight").await;
            is_done.set(true);
        };
        tokio::join!(others, upgrade);
    })
    .await;
    assert_eq!((load.closed.get(), balancer.listener(1).await), (0, tcp));
}

#[tokio::test]
async fn an_upgrade_is_refused_if_the_database_is_in_memory() {
    let dir = TestDir::new();
    let balancer = dir.start(&mut dir.command("serve --database :memory:")).await;
    balancer.signal(Signal::USR2);
    dir.wait_for_text("log", "the old process carries on: the database is in memory").await;
}
