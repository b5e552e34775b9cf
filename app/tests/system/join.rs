//! `steelyard join`. The child process is a shell script, and the test itself listens on the
//! server's port.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::{
    net::TcpListener,
    process::{Child, Command},
};

use crate::{
    access::{REGISTER_TOKEN, start_with_tokens},
    support::{
        Backend, Balancer, Port, TestDir,
        http1::{GET, OK, SocketExt},
        load::Load,
        wait_until, with_timeout,
    },
};

const SERVER_SCRIPT: &str = r#"trap 'echo yes >stopped; exit' TERM; trap 'echo yes >hung-up' HUP
    echo "port $PORT, token $STEELYARD_REGISTER_TOKEN." >started; while :; do sleep 0.05; done"#;

fn spawn(dir: &TestDir, mut join: Command, script: &str) -> Child {
    let log = fs::File::create(dir.path("join.log")).unwrap();
    join.args(["--", "/bin/sh", "-c", script]).stderr(log).spawn().unwrap()
}

fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_raw(child.id().unwrap().cast_signed()).unwrap(), signal).unwrap();
}

fn port(backend: &Backend) -> String {
    backend.url().rsplit(':').next().unwrap().to_owned()
}

#[tokio::test]
async fn on_sigterm_it_drains_before_it_stops_the_child() {
    let (balancer, listener) =
        (start_with_tokens("").await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (dir, port) = (&balancer.dir, listener.local_addr().unwrap().port());
    let mut command = balancer.command(&format!("join --port {port} --id web --health off"));
    command.env("STEELYARD_REGISTER_TOKEN", REGISTER_TOKEN);
    let mut join = spawn(dir, command, SERVER_SCRIPT);
    dir.wait_for_text("started", &format!("port {port}, token .")).await;
    dir.wait_for_text("join.log", "web is healthy in pool default").await;
    signal(&join, Signal::HUP);
    dir.wait_for_text("hung-up", "yes").await;

    let mut client = balancer.connect().await;
    client.send(GET).await;
    let (mut server, _) = listener.accept().await.unwrap();
    signal(&join, Signal::TERM);
    dir.wait_for_text("join.log", "web is draining").await;
    assert_eq!((balancer.get("/").await.0, dir.read("stopped")), (503, String::new()));
    server.send(OK).await;
    assert_eq!(client.read_reply().await.0, 200);
    with_timeout(join.wait()).await.unwrap();
    assert_eq!((dir.read("stopped"), balancer.servers().await), ("yes\n".to_owned(), vec![]));
}

#[tokio::test]
async fn a_websocket_that_outlasts_the_lease_and_the_drain_causes_no_eviction() {
    let (balancer, listener) =
        (Balancer::start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (dir, port) = (&balancer.dir, listener.local_addr().unwrap().port());
    let flags = "--id web --health off --ttl 2s --drain-timeout 3s";
    let script = "trap 'echo yes >stopped' TERM; until [ -e closed ]; do sleep 0.05; done";
    let mut join = spawn(dir, balancer.command(&format!("join --port {port} {flags}")), script);
    dir.wait_for_text("join.log", "web is healthy").await;
    let (client, server) = tokio::join!(
        with_timeout(tokio_tungstenite::connect_async(balancer.proxy.replace("http", "ws"))),
        async { tokio_tungstenite::accept_async(listener.accept().await.unwrap().0).await },
    );
    let websocket = (client.unwrap(), server.unwrap());

    signal(&join, Signal::TERM);
    dir.wait_for_text("stopped", "yes").await;
    assert_eq!(balancer.server("web").await["state"], "draining");
    drop(websocket);
    dir.write("closed", "");
    assert!(with_timeout(join.wait()).await.unwrap().success());
    assert_eq!(balancer.servers().await, Vec::<serde_json::Value>::new());
    assert_eq!(
        balancer.state_history("web").await.last().unwrap(),
        "draining: it has asked to leave"
    );
}

#[tokio::test]
async fn restarts_under_load_fail_no_request_and_keep_an_operators_edit() {
    let [steady, web] = ["steady", "web"].map(Backend::start);
    let balancer = Balancer::with_pool("slow_start: off").await;
    balancer.add("steady", steady.url()).await;
    Load::during(&balancer.proxy, async |_| {
        for weight in [1, 4] {
            let command = balancer.command(&format!("join --port {} --id web", port(&web)));
            let (mut join, so_far) =
                (spawn(&balancer.dir, command, "exec sleep 600"), web.request_count());
            wait_until("it has traffic", async || web.request_count() > so_far).await;
            assert_eq!(balancer.server("web").await["weight"], weight);
            balancer.ok("PATCH /api/servers/web", json!({"weight": 4})).await;
            signal(&join, Signal::TERM);
            assert!(with_timeout(join.wait()).await.unwrap().success());
            assert_eq!(balancer.server("web").await["reason"], "it has asked to leave");
        }
    })
    .await;
}

#[tokio::test]
async fn it_waits_for_the_balancer_renews_its_lease_and_takes_the_child_with_it() {
    let (dir, admin, web) = (TestDir::new(), Port::reusable(), Backend::start("web"));
    let admin_flag = format!("--admin {}", admin.address());
    let command =
        dir.command(&format!("join {admin_flag} --port {} --id web --ttl 1s", port(&web)));
    let mut join = spawn(&dir, command, SERVER_SCRIPT);
    dir.wait_for_text("join.log", "no balancer answers").await;
    dir.wait_for_text("started", "port").await;
    let balancer = dir.start(&mut dir.command(&format!("serve {admin_flag}"))).await;
    let is_served = async || balancer.get("/").await.1 == "web";
    wait_until("it has joined", is_served).await;
    balancer.ok("DELETE /api/servers/web", "").await;
    wait_until("a renewal has brought it back", is_served).await;

    join.kill().await.unwrap();
    dir.wait_for_text("stopped", "yes").await;
    assert!(
        balancer.wait_for_state("web", "evicted").await["reason"].to_string().contains("lease")
    );
}

#[tokio::test]
async fn it_exits_when_its_child_exits_or_its_registration_is_refused() {
    let (balancer, closed_port) = (Balancer::start().await, Port::reserve());
    let port = closed_port.address().port();
    for (flags, script, code, logged) in [
        ("", "exit 7", 7, "has left"),
        ("", "kill -9 $$", 137, "has left"),
        ("--health nonsense --stop-timeout 100ms", "trap '' TERM; sleep 600", 1, "error: health"),
    ] {
        let mut join =
            spawn(&balancer.dir, balancer.command(&format!("join -p {port} {flags}")), script);
        assert_eq!(with_timeout(join.wait()).await.unwrap().code(), Some(code));
        assert!(
            balancer.dir.read("join.log").contains(logged) && balancer.servers().await.is_empty()
        );
    }
    // If a second `join` for the same port fails to start, the first server stays in its pool.
    let first = Backend::start("first");
    balancer.register_healthy(json!({"url": first.url()})).await;
    let error =
        balancer.run(&format!("join -p {} -- ./absent", self::port(&first))).await.unwrap_err();
    assert_eq!(balancer.get("/").await.1, "first");
    assert!(error.contains("cannot run ./absent (no such program)"), "{error}");
}
