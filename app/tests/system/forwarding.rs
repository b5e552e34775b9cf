//! What happens to one request.

use serde_json::json;

use crate::support::{
    Backend, Balancer, Port,
    wire::{GET, OK, Wire, puppet_show},
};

#[tokio::test]
async fn the_target_and_host_arrive_byte_for_byte_and_hop_fields_do_not() {
    let (balancer, puppet) = puppet_show().await;
    let request = "PATCH /a/%2F//b%2520?q=a+b HTTP/1.1\r\nHost: shop.test\r\n\
        Connection: x-hop, host\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\n\
        X-Forwarded-For: 203.0.113.9\r\nCookie: a=1\r\nCookie: b=2\r\n\r\n";
    let (mut client, mut server, head) = puppet.receive(&balancer, request).await;
    let mut lines: Vec<_> = head.trim_end().split("\r\n").collect();
    lines.sort_unstable();
    let expected = [
        "PATCH /a/%2F//b%2520?q=a+b HTTP/1.1",
        "cookie: a=1",
        "cookie: b=2",
        "host: shop.test",
        "x-forwarded-for: 127.0.0.1",
        "x-forwarded-host: shop.test",
        "x-forwarded-proto: http",
    ];
    assert_eq!(lines, expected);

    server
        .say("HTTP/1.0 418 Teapot\r\nConnection: close, x-hop\r\nX-Hop: 1\r\nX-Kept: 1\r\n\r\nhi")
        .await;
    drop(server);
    let reply = client.hear("\r\n0\r\n\r\n").await;
    assert!(reply.starts_with("HTTP/1.1 418 Teapot\r\n") && reply.contains("x-kept: 1"), "{reply}");
    assert!(!reply.contains("x-hop") && !reply.contains("close"), "{reply}");
}

#[tokio::test]
async fn old_and_proxy_style_requests_reach_the_server_in_plain_form() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    let own_address = backend.url().replace("http://", "");
    for (request, target, host) in [
        ("GET /old HTTP/1.0\r\n\r\n", "/old", own_address.as_str()),
        ("GET http://shop.test/x?y HTTP/1.0\r\nhost: other\r\n\r\n", "/x?y", "shop.test"),
        ("GET http://shop.test?y HTTP/1.0\r\n\r\n", "/?y", "shop.test"),
    ] {
        let mut client = balancer.connect().await;
        client.say(request).await;
        assert!(client.hear_rest().await.ends_with("\r\n\r\na"));
        let seen = backend.state().requests.pop().unwrap();
        assert_eq!(
            (seen.uri().to_string().as_str(), &seen.headers()["host"]),
            (target, &host.parse().unwrap())
        );
    }
}

#[tokio::test]
async fn requests_that_cannot_be_forwarded_reach_no_server() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    for (request, status) in [
        ("GET / HTTP/1.1\r\n\r\n", "400"),
        ("GET / HTTP/1.1\r\nhost: a\r\nhost: b\r\n\r\n", "400"),
        ("not http at all\r\n\r\n", "400"),
        ("CONNECT shop.test:443 HTTP/1.1\r\nhost: shop.test\r\n\r\n", "501"),
    ] {
        let mut client = balancer.connect().await;
        client.say(request).await;
        assert_eq!(&client.hear_head().await[9..12], status, "{request}");
    }
    assert!(backend.state().requests.is_empty());
}

#[tokio::test]
async fn bodies_stream_both_ways_part_by_part() {
    let (balancer, puppet) = puppet_show().await;
    let head = "POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n";
    let (mut client, mut server, _) = puppet.receive(&balancer, head).await;
    server.say("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n").await;
    client.hear_head().await;
    // Each part is sent only when the last has come out of the other end.
    for part in ["3\r\none\r\n", "3\r\ntwo\r\n", "0\r\n\r\n"] {
        client.say(part).await;
        assert_eq!(server.hear(part).await, part);
        assert_eq!(balancer.server("p").await["in_flight"], 1);
        server.say(part).await;
        assert_eq!(client.hear(part).await, part);
    }
    balancer.until_field("p", "in_flight", 0).await;
}

#[tokio::test]
async fn connections_to_a_server_are_reused_across_clients_and_kinds_of_request() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    let post = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\nhi";
    for request in [GET, post, "HEAD / HTTP/1.1\r\nhost: a\r\n\r\n"].repeat(20) {
        let mut client = balancer.connect().await;
        client.say(request).await;
        assert!(client.hear_head().await.contains("content-length: 1\r\n"));
    }
    let connections = backend.state().connections;
    assert!(connections <= 2, "{connections} connections for two workers");
}

#[tokio::test]
async fn a_refused_post_goes_to_another_server_once_and_whole() {
    let (balancer, dead, live) = (Balancer::start().await, Port::reserve(), Backend::start("b"));
    balancer.admit(json!({"id": "a", "url": dead.address(), "health": "off"})).await;
    balancer.admit(json!({"url": live.url()})).await;

    let body = "0123456789".repeat(20_000);
    let reply = balancer.client.post(&balancer.proxy).body(body.clone()).send().await.unwrap();
    assert_eq!(reply.text().await.unwrap(), "b");
    assert!(live.state().requests.iter().map(|request| request.body()).eq([&body]));
    let refuser = balancer.until_state("a", "unhealthy").await;
    assert_eq!(
        (&refuser["reason"], &refuser["failures"]),
        (&json!("connection refused"), &json!(1))
    );
}

#[tokio::test]
async fn a_post_that_a_server_read_and_dropped_is_a_502_and_is_not_repeated() {
    let (balancer, puppet) = puppet_show().await;
    let other = Backend::start("b");
    balancer.admit(json!({"url": other.url()})).await;
    let post = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 0\r\n\r\n";
    let (mut client, server, _) = puppet.receive(&balancer, post).await;
    drop(server);
    assert!(client.hear_head().await.starts_with("HTTP/1.1 502"));
    assert!(other.state().requests.is_empty());
}

#[tokio::test]
async fn a_get_survives_a_server_closing_its_idle_connection_at_that_moment() {
    let (balancer, puppet) = puppet_show().await;
    let (mut client, mut server, _) = puppet.receive(&balancer, GET).await;
    for _ in 0..3 {
        server.say(OK).await;
        assert!(client.hear("\r\n\r\nok").await.starts_with("HTTP/1.1 200"));
        client.say(GET).await;
        server.hear_head().await;
        drop(server);
        server = puppet.accept().await;
        server.hear_head().await;
    }
    assert_eq!(balancer.server("p").await["failures"], 0);
}

#[tokio::test]
async fn a_server_that_dies_mid_body_leaves_the_client_a_broken_transfer() {
    let (balancer, puppet) = puppet_show().await;
    let (mut client, mut server, _) = puppet.receive(&balancer, GET).await;
    server.say("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\npart\r\n").await;
    client.hear("part\r\n").await;
    drop(server);
    assert_eq!(client.hear_rest().await, "");
    balancer.until_field("p", "failures", 1).await;
}

#[tokio::test]
async fn clients_that_hang_up_are_not_held_against_the_server() {
    let (balancer, puppet) = puppet_show().await;
    let half_a_post = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf";
    let mut pairs = Vec::new();
    for request in [GET, half_a_post].repeat(50) {
        pairs.push(puppet.receive(&balancer, request).await);
    }
    assert_eq!(balancer.server("p").await["in_flight"], 100);
    for (client, mut server, _) in pairs {
        drop(client);
        server.hear_rest().await;
    }
    let server = balancer.until_field("p", "in_flight", 0).await;
    assert_eq!((&server["failures"], &server["state"]), (&json!(0), &json!("healthy")));
}
