//! Which failures are retried on another server, and how they affect health and the circuit
//! breaker.

use std::time::Instant;

use serde_json::json;

use crate::support::{
    Backend, Balancer, Port,
    http1::{GET, MockBackend, OK, SocketExt, with_mock},
    wait_until,
};

#[tokio::test]
async fn a_refused_post_goes_to_another_server_once_and_whole() {
    let (balancer, dead, live) = (Balancer::start().await, Port::reserve(), Backend::start("b"));
    balancer.register_healthy(json!({"id": "a", "url": dead.address(), "health": "off"})).await;
    balancer.register_healthy(json!({"url": live.url()})).await;

    let body = "0123456789".repeat(20_000);
    let reply = balancer.client.post(&balancer.proxy).body(body.clone()).send().await.unwrap();
    assert_eq!(reply.text().await.unwrap(), "b");
    assert!(live.state().requests.iter().map(|request| request.body()).eq([&body]));
    let dead_server = balancer.wait_for_state("a", "unhealthy").await;
    assert_eq!(
        (&dead_server["reason"], &dead_server["failures"]),
        (&json!("connection refused"), &json!(1))
    );
}

#[tokio::test]
async fn a_post_that_a_server_read_and_dropped_is_a_502_and_is_not_repeated() {
    let (balancer, mock) = with_mock().await;
    let other = Backend::start("b");
    balancer.register_healthy(json!({"url": other.url()})).await;
    let post = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 0\r\n\r\n";
    let (mut client, server, _) = mock.receive(&balancer, post).await;
    drop(server);
    assert!(client.read_head().await.starts_with("HTTP/1.1 502"));
    assert!(other.state().requests.is_empty());
}

#[tokio::test]
async fn a_get_survives_a_server_closing_its_idle_connection_at_that_moment() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    for _ in 0..3 {
        server.send(OK).await;
        assert!(client.read_until("\r\n\r\nok").await.starts_with("HTTP/1.1 200"));
        client.send(GET).await;
        server.read_head().await;
        drop(server);
        server = mock.accept().await;
        server.read_head().await;
    }
    assert_eq!(balancer.server("p").await["failures"], 0);
}

#[tokio::test]
async fn dead_servers_still_listed_as_healthy_fail_no_request_and_spend_no_budget() {
    let (balancer, live) = (Balancer::start().await, Backend::start("live"));
    let dead: Vec<_> = (0..40).map(|_| Port::reserve()).collect();
    for (n, port) in dead.iter().enumerate() {
        balancer.add(&n.to_string(), port.address()).await;
    }
    balancer.add("live", live.url()).await;
    assert_eq!(balancer.count_bodies(10).await, json!({"live": 10}));
    assert_eq!(balancer.wait_for_state("39", "unhealthy").await["requests"], 1);
}

#[tokio::test]
async fn a_put_that_a_server_dropped_is_repeated_whole_only_within_the_buffer() {
    for (length, status) in [(64 * 1024, 200), (64 * 1024 + 1, 502)] {
        let (balancer, mock) = with_mock().await;
        let other = Backend::start("b");
        balancer.add("b", other.url()).await;
        let (start, end) = ("x".repeat(length - 5) + "!", "last");
        let head = format!("PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: {length}\r\n\r\n");
        let (mut client, mut server, _) = mock.receive(&balancer, &head).await;
        client.send(&start).await;
        server.read_until("!").await;
        drop(server);
        let dropping_server = balancer.wait_for_field("p", "in_flight", 0).await;
        assert_eq!(dropping_server["failures"], 0, "it may have given up on the client");
        client.send(end).await;

        assert_eq!(client.read_reply().await.0, status);
        let bodies: Vec<_> =
            other.state().requests.iter().map(|request| request.body().clone()).collect();
        assert!(bodies == if status == 200 { vec![start + end] } else { vec![] });
    }
}

#[tokio::test]
async fn a_put_with_an_empty_chunked_body_is_complete_when_it_is_repeated() {
    let (balancer, mock) = with_mock().await;
    let other = Backend::start("b");
    balancer.add("b", other.url()).await;
    let put = "PUT / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n";
    let (mut client, mut server, _) = mock.receive(&balancer, put).await;
    client.send("0\r\n\r\n").await;
    server.read_until("0\r\n\r\n").await;
    drop(server);
    assert_eq!(client.read_reply().await, (200, "b".to_owned()));
}

#[tokio::test]
async fn a_request_meets_no_failed_server_twice_and_at_most_three_in_all() {
    for (servers, tries) in [(2, 2), (5, 3)] {
        let balancer = Balancer::start().await;
        let mut closers = Vec::new();
        for n in 0..servers {
            let mock = MockBackend::register(&balancer, &n.to_string()).await;
            closers.push(tokio::spawn(async move { mock.accept().await.read_head().await }));
        }
        let (status, body) = balancer.get("/").await;
        assert_eq!(
            (status, body.as_str()),
            (502, "The server closed the connection without a reply.\n")
        );
        let requests =
            balancer.servers().await.into_iter().map(|server| server["requests"].as_u64().unwrap());
        assert!(requests.eq((0..servers).map(|n| u64::from(n < tries))));
    }
}

#[tokio::test]
async fn a_5xx_is_retried_only_if_listed_and_never_for_a_post() {
    let post = "POST / HTTP/1.1\r\nhost: a\r\n\r\n";
    let listed = "retry: {statuses: [502, 503, 504]}";
    for (settings, status, request, answered_by) in [
        ("", 503, GET, "bad"),
        (listed, 503, GET, "good"),
        (listed, 500, GET, "bad"),
        (listed, 503, post, "bad"),
    ] {
        let (bad, good) = (Backend::failing("bad", status), Backend::start("good"));
        let balancer = Balancer::with_pool(settings).await;
        balancer.add("bad", bad.url()).await;
        balancer.add("good", good.url()).await;
        assert_eq!(
            balancer.send_raw(request).await.1,
            answered_by,
            "{settings} {status} {request}"
        );
    }
}

#[tokio::test]
async fn the_budget_stops_a_retry_storm_and_the_client_gets_the_servers_own_reply() {
    let backends = ["a", "b", "c"].map(|name| Backend::failing(name, 503));
    let balancer = Balancer::with_pool("retry: {statuses: 503}, breaker: off").await;
    for backend in &backends {
        balancer.add(backend.name, backend.url()).await;
    }
    let start = Instant::now();
    for _ in 0..500 {
        assert_eq!(balancer.get("/").await.1.len(), 1);
    }
    let retries = backends.iter().map(Backend::request_count).sum::<usize>() - 500;
    // The retry budget refills over time, so the bound grows too and a slow machine passes.
    let allowed = 100 + 10 * (start.elapsed().as_secs() as usize + 2);
    assert!((100..=allowed).contains(&retries), "{retries} retries, {allowed} allowed");
}

#[tokio::test]
async fn the_breaker_opens_for_a_server_that_passes_probes_but_fails_requests() {
    let (bad, good) = (Backend::failing("bad", 500), Backend::start("good"));
    let balancer = Balancer::with_pool("breaker: {failures: 3, open_for: 1h}").await;
    for backend in [&bad, &good] {
        balancer.register_healthy(json!({"id": backend.name, "url": backend.url()})).await;
    }
    assert_eq!(balancer.count_bodies(40).await, json!({"bad": 3, "good": 37}));
    let server = balancer.server("bad").await;
    assert_eq!((&server["state"], &server["breaker"]), (&json!("healthy"), &json!("open")));
    wait_until("it is announced", async || balancer.has_event("breaker_opened").await).await;

    good.state().status = 500;
    assert_eq!(balancer.count_bodies(20).await, json!({"good": 20}), "half of the pool stays in");
}

#[tokio::test]
async fn trial_requests_close_the_breaker_once_the_server_recovers() {
    let (bad, good) = (Backend::failing("bad", 500), Backend::start("good"));
    let balancer = Balancer::with_pool("breaker: {failures: 2, open_for: 50ms, trials: 2}").await;
    balancer.add("bad", bad.url()).await;
    balancer.add("good", good.url()).await;
    wait_until("three trials have failed", async || {
        balancer.get("/").await.0 == 500 && bad.request_count() >= 5
    })
    .await;
    assert_ne!(balancer.server("bad").await["breaker"], "closed");

    bad.state().status = 200;
    wait_until("the breaker closes", async || {
        assert_eq!(balancer.get("/").await.0, 200);
        balancer.server("bad").await["breaker"] == "closed"
    })
    .await;
    assert!((9..=11).contains(&balancer.count_bodies(20).await["bad"].as_u64().unwrap()));
}

#[tokio::test]
async fn a_connection_is_not_reused_once_its_server_said_that_it_would_close_it() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut first, _) = mock.receive(&balancer, GET).await;
    first.send("HTTP/1.1 204 No Content\r\nkeep-alive: timeout=0, max=9\r\n\r\n").await;
    client.read_head().await;
    client.send(GET).await;
    mock.accept().await.read_head().await;
    assert_eq!(first.read_rest().await, "");
}
