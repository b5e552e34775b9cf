//! `steelyard join`. Its child is a shell, and the test itself plays the server on the port.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::{
    net::TcpListener,
    process::{Child, Command},
};

use crate::{
    access::{REGISTER, guarded},
    support::{
        Backend, Balancer, Home, Port,
        http1::{GET, OK, Wire},
        load::Load,
        soon, until,
    },
};

const SERVER: &str = r#"trap 'echo yes >stopped; exit' TERM; trap 'echo yes >hung-up' HUP
    echo "port $PORT, token $STEELYARD_REGISTER_TOKEN." >started; while :; do sleep 0.05; done"#;

fn spawn(home: &Home, mut join: Command, script: &str) -> Child {
    let log = fs::File::create(home.path("join.log")).unwrap();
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
    let (balancer, listener) = (guarded("").await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (home, port) = (&balancer.home, listener.local_addr().unwrap().port());
    let mut command = balancer.command(&format!("join --port {port} --id web --health off"));
    command.env("STEELYARD_REGISTER_TOKEN", REGISTER);
    let mut join = spawn(home, command, SERVER);
    home.until_holds("started", &format!("port {port}, token .")).await;
    home.until_holds("join.log", "web is healthy in pool default").await;
    signal(&join, Signal::HUP);
    home.until_holds("hung-up", "yes").await;

    let mut client = balancer.connect().await;
    client.say(GET).await;
    let (mut server, _) = listener.accept().await.unwrap();
    signal(&join, Signal::TERM);
    home.until_holds("join.log", "web is draining").await;
    assert_eq!((balancer.get("/").await.0, home.read("stopped")), (503, String::new()));
    server.say(OK).await;
    assert_eq!(client.hear_reply().await.0, 200);
    soon(join.wait()).await.unwrap();
    assert_eq!((home.read("stopped"), balancer.servers().await), ("yes\n".to_owned(), vec![]));
}

#[tokio::test]
async fn restarts_under_load_fail_no_request_and_keep_an_operators_edit() {
    let [steady, web] = ["steady", "web"].map(Backend::start);
    let balancer = Balancer::with_pool("slow_start: off").await;
    balancer.add("steady", steady.url()).await;
    Load::during(&balancer.proxy, async |_| {
        for weight in [1, 4] {
            let command = balancer.command(&format!("join --port {} --id web", port(&web)));
            let (mut join, so_far) = (spawn(&balancer.home, command, "exec sleep 600"), web.seen());
            until("it has traffic", async || web.seen() > so_far).await;
            assert_eq!(balancer.server("web").await["weight"], weight);
            balancer.ok("PATCH /api/servers/web", json!({"weight": 4})).await;
            signal(&join, Signal::TERM);
            assert!(soon(join.wait()).await.unwrap().success());
            assert_eq!(balancer.server("web").await["reason"], "it has asked to leave");
        }
    })
    .await;
}

#[tokio::test]
async fn it_waits_for_the_balancer_renews_its_lease_and_takes_the_child_with_it() {
    let (home, admin, web) = (Home::new(), Port::reusable(), Backend::start("web"));
    let at = format!("--admin {}", admin.address());
    let command = home.command(&format!("join {at} --port {} --id web --ttl 1s", port(&web)));
    let mut join = spawn(&home, command, SERVER);
    home.until_holds("join.log", "no balancer answers").await;
    home.until_holds("started", "port").await;
    let balancer = home.start(&mut home.command(&format!("serve {at}"))).await;
    let is_served = async || balancer.get("/").await.1 == "web";
    until("it has joined", is_served).await;
    balancer.ok("DELETE /api/servers/web", "").await;
    until("a renewal has brought it back", is_served).await;

    join.kill().await.unwrap();
    home.until_holds("stopped", "yes").await;
    assert!(balancer.until_state("web", "evicted").await["reason"].to_string().contains("lease"));
}

#[tokio::test]
async fn it_ends_with_its_child_and_with_a_refusal() {
    let (balancer, nowhere) = (Balancer::start().await, Port::reserve());
    let port = nowhere.address().port();
    for (flags, script, code, said) in [
        ("", "exit 7", 7, "has left"),
        ("", "kill -9 $$", 137, "has left"),
        ("--health nonsense --stop-timeout 100ms", "trap '' TERM; sleep 600", 1, "error: health"),
    ] {
        let mut join =
            spawn(&balancer.home, balancer.command(&format!("join -p {port} {flags}")), script);
        assert_eq!(soon(join.wait()).await.unwrap().code(), Some(code));
        assert!(
            balancer.home.read("join.log").contains(said) && balancer.servers().await.is_empty()
        );
    }
    // A second start that fails leaves the first in its pool.
    let first = Backend::start("first");
    balancer.admit(json!({"url": first.url()})).await;
    let error =
        balancer.run(&format!("join -p {} -- ./absent", self::port(&first))).await.unwrap_err();
    assert_eq!(balancer.get("/").await.1, "first");
    assert!(error.contains("cannot run ./absent (no such program)"), "{error}");
}
