//! TCP streams.

use std::{collections::BTreeMap, net::SocketAddr, process::Stdio};

use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    process::Command,
};

use crate::support::{
    Backend, Balancer, Port, TestDir,
    http1::{GET, SocketExt},
    wait_until, with_timeout,
};

pub const STREAM: &str = "listen: '127.0.0.1:0', pool: db";

/// Starts a balancer with one unprobed TCP server. Returns the balancer, the stream listener's
/// address, and the server's listener, which the test accepts from.
pub async fn with_tcp_mock(yaml: &str) -> (Balancer, SocketAddr, TcpListener) {
    let (balancer, server) =
        (TestDir::new().serve(yaml).await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url = format!("tcp://{}", server.local_addr().unwrap());
    balancer.register(json!({"id": "p", "pool": "db", "url": url, "health": "off"})).await;
    let address = balancer.listener(0).await;
    (balancer, address, server)
}

async fn connect_pair(address: SocketAddr, server: &TcpListener) -> (TcpStream, TcpStream) {
    (TcpStream::connect(address).await.unwrap(), with_timeout(server.accept()).await.unwrap().0)
}

#[tokio::test]
async fn redis_cli_reaches_two_redis_servers_and_loses_nothing_when_one_is_killed() {
    let balancer = TestDir::new().serve(&format!("streams: [{{protocol: tcp, {STREAM}}}]")).await;
    let (dir, ports, mut servers) =
        (&balancer.dir, [Port::reusable(), Port::reusable()], Vec::new());
    for (id, port) in ["one", "two"].into_iter().zip(&ports) {
        let mut redis = Command::new("redis-server");
        redis
            .args(["--bind", "127.0.0.1", "--save", "", "--dbfilename", id, "--port"])
            .arg(port.address().port().to_string());
        let redis =
            redis.current_dir(dir.path("")).stdout(Stdio::null()).kill_on_drop(true).spawn();
        servers.push(redis.expect("redis-server is not on PATH; `make test` fetches it"));
        wait_until("redis listens", async || TcpStream::connect(port.address()).await.is_ok())
            .await;
        balancer
            .register_healthy(
                json!({"id": id, "pool": "db", "url": format!("tcp://{}", port.address())}),
            )
            .await;
    }
    assert_eq!(balancer.server("one").await["check"], "TCP connect every 2s");
    let command = format!(
        "redis-cli -p {} config get dbfilename | tail -n 1",
        balancer.listener(0).await.port()
    );
    let count_replies = async || {
        let mut counts = BTreeMap::<String, u32>::new();
        let printed = dir.sh(&format!("for n in $(seq 20); do {command}; done")).await;
        printed.lines().for_each(|line| *counts.entry(line.to_owned()).or_default() += 1);
        json!(counts)
    };
    assert_eq!(count_replies().await, json!({"one": 10, "two": 10}));
    servers[0].kill().await.unwrap();
    assert_eq!(count_replies().await, json!({"two": 20}));
    assert!(
        balancer.wait_for_state("one", "unhealthy").await["reason"].to_string().contains("refused")
    );
    assert_eq!(balancer.wait_for_field("two", "in_flight", 0).await["requests"], 30);
}

#[tokio::test]
async fn a_half_close_and_a_reset_are_passed_on_either_way() {
    let (balancer, address, listener) =
        with_tcp_mock(&format!("streams: [{{{STREAM}}}]\naccess_log: a.log")).await;
    for is_server_first in [false, true] {
        let (client, server) = connect_pair(address, &listener).await;
        let (mut first, mut second) =
            if is_server_first { (server, client) } else { (client, server) };
        first.send("question").await;
        first.shutdown().await.unwrap();
        assert_eq!(second.read_rest().await, "question");
        second.send("answer").await;
        drop(second);
        assert_eq!(first.read_rest().await, "answer");

        let (client, server) = connect_pair(address, &listener).await;
        let (mut first, mut second) =
            if is_server_first { (server, client) } else { (client, server) };
        first.send("last").await;
        second.read_until("last").await;
        first.set_zero_linger().unwrap();
        drop(first);
        assert_eq!(
            with_timeout(second.read_u8()).await.unwrap_err().kind(),
            std::io::ErrorKind::ConnectionReset
        );
    }
    balancer.wait_for_field("p", "in_flight", 0).await;
    balancer
        .dir
        .wait_for_text("a.log", r#""protocol":"TCP","host":null,"status":200,"bytes":6,"#)
        .await;
}

#[tokio::test]
async fn much_data_passes_whole_in_both_directions_at_once() {
    let (_balancer, address, listener) = with_tcp_mock(&format!("streams: [{{{STREAM}}}]")).await;
    let ((mut client, mut server), mut back) = (connect_pair(address, &listener).await, Vec::new());
    let sent: Vec<u8> = (0..40_000_000_u32).map(|n| (n % 251) as u8).collect();
    let echo = async move {
        let (mut from, mut to) = server.split();
        tokio::io::copy(&mut from, &mut to).await
    };
    let (mut reading, mut writing) = client.split();
    let send = async { writing.write_all(&sent).await.and(writing.shutdown().await) };
    with_timeout(async { tokio::try_join!(echo, send, reading.read_to_end(&mut back)) })
        .await
        .unwrap();
    assert!(back == sent, "{} bytes came back", back.len());
}

#[tokio::test]
async fn a_drain_waits_for_connections_and_an_idle_one_is_closed() {
    let (balancer, address, listener) = with_tcp_mock(&format!("streams: [{{{STREAM}}}]")).await;
    let (mut client, mut server) = connect_pair(address, &listener).await;
    assert_eq!(balancer.ok("POST /api/servers/p/drain", "").await["in_flight"], 1);
    assert_eq!(TcpStream::connect(address).await.unwrap().read_rest().await, "");
    client.send("still here").await;
    server.read_until("still here").await;
    drop((client, server));
    wait_until("it is drained", async || balancer.has_event("drained").await).await;

    let (_balancer, address, listener) =
        with_tcp_mock(&format!("streams: [{{{STREAM}, idle_timeout: 200ms}}]")).await;
    let (mut client, mut server) = connect_pair(address, &listener).await;
    assert_eq!((client.read_rest().await, server.read_rest().await), Default::default());
}

#[tokio::test]
async fn a_stream_that_is_cut_short_never_ends_cleanly() {
    let (balancer, address, listener) =
        with_tcp_mock(&format!("streams: [{{{STREAM}, idle_timeout: 2s}}]")).await;
    // The reader stalls until the balancer has given up.
    let (mut client, mut server) = connect_pair(address, &listener).await;
    while with_timeout(server.write_all(&[0; 65_536])).await.is_ok() {}
    balancer.wait_for_field("p", "in_flight", 0).await;
    assert!(with_timeout(tokio::io::copy(&mut client, &mut tokio::io::sink())).await.is_err());
}

#[tokio::test]
async fn a_reload_opens_and_closes_listeners_and_keeps_their_connections() {
    let (balancer, address, listener) = with_tcp_mock(&format!("streams: [{{{STREAM}}}]")).await;
    let ((mut client, mut server), other) =
        (connect_pair(address, &listener).await, Port::reusable());
    let (status, problem) = {
        balancer.dir.write(
            "steelyard.yaml",
            &format!("streams: [{{listen: '{}', pool: db}}]", listener.local_addr().unwrap()),
        );
        balancer.call("POST /api/reload", "").await
    };
    assert!(status == 422 && problem.to_string().contains("streams[0].listen"), "{problem}");
    assert_eq!(
        balancer.call("POST /register", json!({"url": format!("tcp://{address}")})).await.0,
        400
    );

    balancer.reload(&format!("streams: [{{listen: '{}', pool: db}}]", other.address())).await;
    connect_pair(other.address(), &listener).await;
    wait_until("the first has closed", async || TcpStream::connect(address).await.is_err()).await;
    client.send("still here").await;
    server.read_until("still here").await;
}

#[tokio::test]
async fn servers_without_a_scheme_get_a_connect_probe_and_ip_hash_holds_a_client() {
    let [a, b] = ["a", "b"].map(Backend::start);
    let servers =
        [&a, &b].map(|it| format!("{{id: {}, url: '{}'}}", it.name, &it.url()[7..])).join(", ");
    let yaml = format!(
        "streams: [{{{STREAM}}}]\npools: {{db: {{strategy: ip-hash, servers: [{servers}]}}}}"
    );
    let balancer = TestDir::new().serve(&yaml).await;
    for id in ["a", "b"] {
        balancer.wait_for_state(id, "healthy").await;
    }
    for _ in 0..10 {
        let mut client = TcpStream::connect(balancer.listener(0).await).await.unwrap();
        client.send(GET).await;
        client.read_reply().await;
    }
    assert_eq!((a.request_count().max(b.request_count()), a.state().probes.len()), (10, 0));
    assert_eq!(balancer.ok("GET /api/pools/db", "").await["routed"], true);
}
