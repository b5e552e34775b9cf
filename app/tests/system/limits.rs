//! Limits on heads, connections, requests in flight and file descriptors.

use std::fs;

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{
    Backend, Home,
    http1::{GET, OK, Puppet, Wire, field, puppet_show, puppet_show_with},
    until,
};

#[tokio::test]
async fn large_heads_pass_both_ways_and_those_past_the_limits_get_431() {
    let (balancer, puppet) = puppet_show().await;
    let fields = |count: usize, size: usize| {
        (0..count).map(|n| format!("x-{n}: {}\r\n", "v".repeat(size))).collect::<String>()
    };
    for fields in [fields(1, 100 * 1024), fields(1000, 64)] {
        let request = format!("GET / HTTP/1.1\r\nhost: a\r\n{fields}\r\n");
        let (mut client, mut server, head) = puppet.receive(&balancer, &request).await;
        assert!(head.contains(&fields));
        server.say(&format!("HTTP/1.0 204 No Content\r\n{fields}\r\n")).await;
        assert!(client.hear_head().await.contains(&fields));
    }
    for fields in [fields(1, 129 * 1024), fields(1, 4_000_000), fields(1025, 1)] {
        assert_eq!(
            balancer.ask(&format!("GET / HTTP/1.1\r\nhost: a\r\n{fields}\r\n")).await.0,
            431
        );
    }
}

#[tokio::test]
async fn a_head_with_many_fields_may_come_at_any_point_on_a_connection() {
    let backend = Backend::start("a");
    let balancer = Home::new().serve("").await;
    balancer.add("a", backend.url()).await;
    for count in 96..104 {
        // These are hop-by-hop, so the server's own limit on fields is not met.
        let long =
            format!("\r\nGET / HTTP/1.1\r\nhost: a\r\n{}\r\n", "keep-alive: 1\r\n".repeat(count));
        let mut client = balancer.connect().await;
        for request in [GET, &long, GET, &long] {
            client.say(request).await;
            assert_eq!(client.hear_reply().await, (200, "a".into()), "{count} fields");
        }
    }
}

#[tokio::test]
async fn clients_past_the_connection_limit_get_503_until_one_leaves() {
    let (balancer, backend) = (Home::new().serve("max_connections: 3").await, Backend::start("a"));
    balancer.add("a", backend.url()).await;
    let mut clients = Vec::new();
    for _ in 0..3 {
        let mut client = balancer.connect().await;
        client.say(GET).await;
        assert_eq!(client.hear_reply().await.0, 200);
        clients.push(client);
    }
    assert_eq!(
        balancer.ask(GET).await,
        (503, "The load balancer is at its limit of connections.\n".into())
    );
    clients.pop();
    until("there is room", async || balancer.ask(GET).await.0 == 200).await;
}

#[tokio::test]
async fn a_full_server_queues_a_few_requests_and_refuses_the_rest() {
    let (balancer, puppet) = puppet_show_with("queue: {size: 1, timeout: 1h}").await;
    balancer.ok("PATCH /api/servers/p", json!({"max_connections": 1})).await;
    let (_first, mut server, _) = puppet.receive(&balancer, GET).await;
    let (mut a, mut b) = (balancer.connect().await, balancer.connect().await);
    a.say(GET).await;
    b.say(GET).await;
    let (refused, mut queued) = tokio::select! {
        _ = a.readable() => (a.hear_head().await, b),
        _ = b.readable() => (b.hear_head().await, a),
    };
    assert!(
        refused.starts_with("HTTP/1.1 503") && field(&refused, "retry-after").is_some(),
        "{refused}"
    );
    assert_eq!(balancer.server("p").await["in_flight"], 1);

    server.say("HTTP/1.0 204 No Content\r\n\r\n").await;
    let mut server = puppet.accept().await;
    server.hear_head().await;
    server.say(OK).await;
    assert_eq!(queued.hear_reply().await.0, 200);
}

#[tokio::test]
async fn a_request_that_has_queued_too_long_gets_503() {
    let (balancer, puppet) = puppet_show_with("queue: {timeout: 50ms}").await;
    balancer.ok("PATCH /api/servers/p", json!({"max_connections": 1})).await;
    let _held = puppet.receive(&balancer, GET).await;
    assert_eq!(
        balancer.ask(GET).await,
        (503, "Every server is at its limit of requests.\n".into())
    );
}

#[tokio::test]
async fn draining_is_announced_when_the_last_request_has_finished() {
    let (balancer, puppet) = puppet_show().await;
    let (_client, mut server, _) = puppet.receive(&balancer, GET).await;
    let _idle = Puppet::join(&balancer, "idle").await;
    let drained = async || {
        let events = balancer.ok("GET /api/events", "").await["events"].as_array().unwrap().clone();
        Vec::from_iter(
            events.into_iter().filter(|e| e["kind"] == "drained").map(|e| e["server"].clone()),
        )
    };
    balancer.ok("POST /api/servers/p/drain", "").await;
    balancer.ok("POST /api/servers/idle/drain", "").await;
    until("only the idle server is drained", async || drained().await == ["idle"]).await;
    server.say(OK).await;
    until("both are, once each", async || drained().await == ["idle", "p"]).await;
}

#[tokio::test]
async fn the_soft_limit_on_descriptors_is_raised() {
    let home = Home::new();
    let balancer = home.start(&mut home.limited_command("-S -n 64", "serve")).await;
    let limits = fs::read_to_string(format!("/proc/{}/limits", balancer.pid())).unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let numbers: Vec<_> = line.split_whitespace().collect();
    assert!(numbers[0] == numbers[1] && numbers[0] != "64", "{line}");
}

#[tokio::test]
async fn running_out_of_descriptors_ends_nothing_and_is_not_held_against_the_server() {
    let (home, backend) = (Home::new(), Backend::start("a"));
    let yaml = "max_connections: 1000\n\
                pools: {default: {health: {interval: 10ms, unhealthy_after: 1, timeout: 10s}}}";
    fs::write(home.path("lb.yaml"), yaml).unwrap();
    let balancer = home.start(&mut home.limited_command("-n 80", "serve --config lb.yaml")).await;
    balancer.admit(json!({"id": "a", "url": backend.url()})).await;

    let mut clients = Vec::new();
    for _ in 0..120 {
        clients.push(balancer.connect().await);
    }
    let is_open =
        |number| fs::symlink_metadata(format!("/proc/{}/fd/{number}", balancer.pid())).is_ok();
    until("no descriptor is left", async || (0..80).all(is_open)).await;
    // Several at once, since a probe may just have given one descriptor back.
    for client in &mut clients[..10] {
        client.say(GET).await;
    }
    let replies = join_all(clients[..10].iter_mut().map(Wire::hear_reply)).await;
    assert!(replies.contains(&(503, "The load balancer is overloaded.\n".into())), "{replies:?}");

    drop(clients);
    until("it recovers", async || balancer.ask(GET).await.0 == 200).await;
    assert_eq!(balancer.server("a").await["failures"], 0);
    assert_eq!(balancer.history("a").await, ["healthy: passed a probe"]);
}
