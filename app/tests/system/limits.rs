//! Limits on heads, connections, requests in flight and file descriptors.

use std::{fs, io::ErrorKind::WouldBlock};

use futures_util::future::join_all;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::support::{
    Backend, Balancer, TestDir,
    http1::{GET, MockBackend, OK, SocketExt, field, with_mock, with_mock_and_settings},
    wait_until,
};

#[tokio::test]
async fn large_heads_pass_both_ways_and_those_past_the_limits_get_431() {
    let (balancer, mock) = with_mock().await;
    let fields = |count: usize, size: usize| {
        (0..count).map(|n| format!("x-{n}: {}\r\n", "v".repeat(size))).collect::<String>()
    };
    for fields in [fields(1, 100 * 1024), fields(1000, 64)] {
        let request = format!("GET / HTTP/1.1\r\nhost: a\r\n{fields}\r\n");
        let (mut client, mut server, head) = mock.receive(&balancer, &request).await;
        assert!(head.contains(&fields));
        server.send(&format!("HTTP/1.0 204 No Content\r\n{fields}\r\n")).await;
        assert!(client.read_head().await.contains(&fields));
    }
    for fields in [fields(1, 129 * 1024), fields(1, 4_000_000), fields(1025, 1)] {
        assert_eq!(
            balancer.send_raw(&format!("GET / HTTP/1.1\r\nhost: a\r\n{fields}\r\n")).await.0,
            431
        );
    }
}

#[tokio::test]
async fn a_head_with_many_fields_may_come_at_any_point_on_a_connection() {
    let backend = Backend::start("a");
    let balancer = TestDir::new().serve("").await;
    balancer.add("a", backend.url()).await;
    for count in 96..104 {
        // These fields are hop-by-hop, so they do not reach the backend and its own limit on
        // fields.
        let long =
            format!("\r\nGET / HTTP/1.1\r\nhost: a\r\n{}\r\n", "keep-alive: 1\r\n".repeat(count));
        let mut client = balancer.connect().await;
        for request in [GET, &long, GET, &long] {
            client.send(request).await;
            assert_eq!(client.read_reply().await, (200, "a".into()), "{count} fields");
        }
    }
}

#[tokio::test]
async fn blank_lines_do_not_keep_a_connection_open() {
    let balancer = Balancer::with_pool("timeouts: {request_head: 300ms}").await;
    let mut client = balancer.connect().await;
    wait_until("it is closed", async || {
        let is_open = client.try_read(&mut [0]).is_err_and(|it| it.kind() == WouldBlock);
        !is_open || client.write_all(b"\r\n").await.is_err()
    })
    .await;
}

#[tokio::test]
async fn clients_past_the_connection_limit_get_503_until_one_leaves() {
    let (balancer, backend) =
        (TestDir::new().serve("max_connections: 3").await, Backend::start("a"));
    balancer.add("a", backend.url()).await;
    let mut clients = Vec::new();
    for _ in 0..3 {
        let mut client = balancer.connect().await;
        client.send(GET).await;
        assert_eq!(client.read_reply().await.0, 200);
        clients.push(client);
    }
    assert_eq!(
        balancer.send_raw(GET).await,
        (503, "The load balancer is at its limit of connections.\n".into())
    );
    clients.pop();
    wait_until("there is room", async || balancer.send_raw(GET).await.0 == 200).await;
}

#[tokio::test]
async fn a_full_server_queues_a_few_requests_and_refuses_the_rest() {
    let (balancer, mock) = with_mock_and_settings("queue: {size: 1, timeout: 1h}").await;
    balancer.ok("PATCH /api/servers/p", json!({"max_connections": 1})).await;
    let (_first, mut server, _) = mock.receive(&balancer, GET).await;
    let (mut a, mut b) = (balancer.connect().await, balancer.connect().await);
    a.send(GET).await;
    b.send(GET).await;
    let (refused, mut queued) = tokio::select! {
        _ = a.readable() => (a.read_head().await, b),
        _ = b.readable() => (b.read_head().await, a),
    };
    assert!(
        refused.starts_with("HTTP/1.1 503") && field(&refused, "retry-after").is_some(),
        "{refused}"
    );
    assert_eq!(balancer.server("p").await["in_flight"], 1);

    server.send("HTTP/1.0 204 No Content\r\n\r\n").await;
    let mut server = mock.accept().await;
    server.read_head().await;
    server.send(OK).await;
    assert_eq!(queued.read_reply().await.0, 200);
}

#[tokio::test]
async fn a_request_that_has_queued_too_long_gets_503() {
    let (balancer, mock) = with_mock_and_settings("queue: {timeout: 50ms}").await;
    balancer.ok("PATCH /api/servers/p", json!({"max_connections": 1})).await;
    let _held = mock.receive(&balancer, GET).await;
    assert_eq!(
        balancer.send_raw(GET).await,
        (503, "Every server is at its limit of requests.\n".into())
    );
}

#[tokio::test]
async fn draining_is_announced_when_the_last_request_has_finished() {
    let (balancer, mock) = with_mock().await;
    let (_client, mut server, _) = mock.receive(&balancer, GET).await;
    let _idle = MockBackend::register(&balancer, "idle").await;
    let drained = async || {
        let events = balancer.ok("GET /api/events", "").await["events"].as_array().unwrap().clone();
        Vec::from_iter(
            events.into_iter().filter(|e| e["kind"] == "drained").map(|e| e["server"].clone()),
        )
    };
    balancer.ok("POST /api/servers/p/drain", "").await;
    balancer.ok("POST /api/servers/idle/drain", "").await;
    wait_until("only the idle server is drained", async || drained().await == ["idle"]).await;
    server.send(OK).await;
    wait_until("both are, once each", async || drained().await == ["idle", "p"]).await;
}

#[tokio::test]
async fn the_soft_limit_on_descriptors_is_raised() {
    let dir = TestDir::new();
    let balancer = dir.start(&mut dir.limited_command("-S -n 64", "serve")).await;
    let limits = fs::read_to_string(format!("/proc/{}/limits", balancer.pid())).unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let numbers: Vec<_> = line.split_whitespace().collect();
    assert!(numbers[0] == numbers[1] && numbers[0] != "64", "{line}");
}

#[tokio::test]
async fn running_out_of_descriptors_ends_nothing_and_is_not_held_against_the_server() {
    let (dir, backend) = (TestDir::new(), Backend::start("a"));
    let yaml = "max_connections: 1000\n\
                pools: {default: {health: {interval: 10ms, unhealthy_after: 1, timeout: 10s}}}";
    fs::write(dir.path("lb.yaml"), yaml).unwrap();
    let balancer = dir.start(&mut dir.command("serve --config lb.yaml")).await;
    // The budget has been set by now, so the process runs out of descriptors in spite of it.
    dir.sh_ok(&format!("prlimit --pid {} --nofile=80", balancer.pid())).await;
    balancer.register_healthy(json!({"id": "a", "url": backend.url()})).await;

    let mut clients = Vec::new();
    for _ in 0..120 {
        clients.push(balancer.connect().await);
    }
    let is_open =
        |number| fs::symlink_metadata(format!("/proc/{}/fd/{number}", balancer.pid())).is_ok();
    wait_until("no descriptor is left", async || (0..80).all(is_open)).await;
    // Send several requests at once, because a probe may have just freed one descriptor.
    for client in &mut clients[..10] {
        client.send(GET).await;
    }
    let replies = join_all(clients[..10].iter_mut().map(SocketExt::read_reply)).await;
    assert!(replies.contains(&(503, "The load balancer is overloaded.\n".into())), "{replies:?}");

    drop(clients);
    wait_until("it recovers", async || balancer.send_raw(GET).await.0 == 200).await;
    assert_eq!(balancer.server("a").await["failures"], 0);
    assert_eq!(balancer.state_history("a").await, ["healthy: passed a probe"]);
}
