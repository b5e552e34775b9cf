//! How requests are forwarded to a server, and replies to a client.

use serde_json::json;

use crate::support::{
    Backend, Balancer,
    http1::{GET, OK, SocketExt, field, with_mock, with_mock_and_settings},
};

#[tokio::test]
async fn the_target_and_host_arrive_byte_for_byte_and_hop_fields_do_not() {
    let (balancer, mock) = with_mock().await;
    let request = "PATCH /a/%2F//b%2520?q=a+b HTTP/1.1\r\nHost: shop.test\r\n\
        Connection: x-hop, host\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\n\
        X-Forwarded-For: 203.0.113.9\r\nCookie: a=1\r\nCookie: b=2\r\n\r\n";
    let (mut client, mut server, head) = mock.receive(&balancer, request).await;
    let mut lines: Vec<_> = head.trim_end().split("\r\n").collect();
    lines.retain(|line| !line.starts_with("x-request-id: "));
    lines.sort_unstable();
    let expected = [
        "PATCH /a/%2F//b%2520?q=a+b HTTP/1.1",
        "cookie: a=1",
        "cookie: b=2",
        "host: shop.test",
        "via: 1.1 steelyard",
        "x-forwarded-for: 127.0.0.1",
        "x-forwarded-host: shop.test",
        "x-forwarded-proto: http",
        "x-real-ip: 127.0.0.1",
    ];
    assert_eq!(lines, expected);

    server
        .send("HTTP/1.0 418 Teapot\r\nConnection: close, x-hop\r\nX-Hop: 1\r\nX-Kept: 1\r\n\r\nhi")
        .await;
    drop(server);
    let reply = client.read_until("\r\n0\r\n\r\n").await;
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
        client.send(request).await;
        assert!(client.read_rest().await.ends_with("\r\n\r\na"));
        let seen = backend.state().requests.pop().unwrap();
        assert_eq!(
            (seen.uri().to_string().as_str(), &seen.headers()["host"]),
            (target, &host.parse().unwrap())
        );
    }
}

#[tokio::test]
async fn connections_to_a_server_are_reused_across_clients_and_kinds_of_request() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    let post = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\nhi";
    for request in [GET, post, "HEAD / HTTP/1.1\r\nhost: a\r\n\r\n"].repeat(20) {
        let mut client = balancer.connect().await;
        client.send(request).await;
        assert!(client.read_head().await.contains("content-length: 1\r\n"));
    }
    let connections = backend.state().connections;
    assert!(connections <= 2, "{connections} connections for two workers");
}

#[tokio::test]
async fn a_server_is_reached_by_ipv4_by_ipv6_or_by_name() {
    let backend = Backend::start("a");
    let port = backend.url().rsplit(':').next().unwrap().to_owned();
    // This form of IPv6 address works on a machine with IPv6 turned off, too.
    for host in ["127.0.0.1", "[::ffff:127.0.0.1]", "localhost"] {
        let balancer = Balancer::start().await;
        balancer.register_healthy(json!({"url": format!("{host}:{port}")})).await;
        assert_eq!(balancer.get("/").await, (200, "a".into()), "{host}");
    }
}

#[tokio::test]
async fn a_pool_can_set_the_host_and_name_its_server_in_replies() {
    for (settings, host, named) in [
        ("", Some("shop.test"), None),
        ("host_header: inner.test, backend_header: true", Some("inner.test"), Some("p")),
        ("host_header: server", None, None),
    ] {
        let (balancer, mock) = with_mock_and_settings(settings).await;
        let (mut client, mut server, head) = mock.receive(&balancer, GET).await;
        let own = server.local_addr().unwrap().to_string();
        assert_eq!(field(&head, "host"), host.or(Some(&own)));
        assert_eq!(field(&head, "x-forwarded-host"), Some("shop.test"));
        server.send(OK).await;
        assert_eq!(field(&client.read_head().await, "x-backend-server"), named);
    }
}

#[tokio::test]
async fn interim_replies_reach_an_http_1_1_client_at_once_and_never_an_older_one() {
    let hints = "HTTP/1.1 103 Early Hints\r\nlink: </a.css>; rel=preload\r\n\r\n";
    let closing = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 2\r\n\r\nok";
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    server.send(hints).await;
    assert_eq!(client.read_head().await, hints);
    server.send(&format!("HTTP/1.1 102 Processing\r\n\r\n{closing}")).await;
    assert_eq!(client.read_reply().await.0, 102);
    assert_eq!(client.read_reply().await, (200, "ok".into()));

    let (mut old_client, mut server, _) = mock.receive(&balancer, "GET / HTTP/1.0\r\n\r\n").await;
    server.send(&format!("{hints}{closing}")).await;
    assert_eq!(old_client.read_reply().await.0, 200);
}

#[tokio::test]
async fn expect_100_continue_gets_the_servers_own_answer_and_never_stalls() {
    let post = "POST / HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 4\r\n\r\n";
    for interim in ["HTTP/1.1 100 Continue\r\n\r\n", ""] {
        let (balancer, mock) = with_mock().await;
        let (mut client, mut server, head) = mock.receive(&balancer, post).await;
        assert_eq!(field(&head, "expect"), Some("100-continue"));
        server.send(interim).await;
        assert_eq!(client.read_head().await, "HTTP/1.1 100 Continue\r\n\r\n");
        client.send("body").await;
        server.read_until("body").await;
        server.send(OK).await;
        assert_eq!(client.read_reply().await, (200, "ok".into()));
    }

    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, post).await;
    server.send("HTTP/1.1 401 Unauthorized\r\ncontent-length: 2\r\n\r\nno").await;
    let reply = client.read_rest().await;
    // On a very slow machine, the balancer may have stopped waiting for the server and sent its own
    // 100 first.
    let reply = reply.trim_start_matches("HTTP/1.1 100 Continue\r\n\r\n");
    assert!(reply.starts_with("HTTP/1.1 401") && reply.contains("connection: close"), "{reply}");
    assert_eq!(server.read_rest().await, "");
}

#[tokio::test]
async fn pipelined_requests_from_a_client_that_has_closed_its_side_are_all_answered() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    let mut client = balancer.connect().await;
    client.send(&GET.repeat(3)).await;
    tokio::io::AsyncWriteExt::shutdown(&mut client).await.unwrap();
    assert_eq!(client.read_rest().await.matches("HTTP/1.1 200").count(), 3);
}

#[tokio::test]
async fn max_forwards_counts_down_and_ends_at_the_balancer() {
    let (balancer, mock) = with_mock().await;
    let request = |line: &str, left: u8| {
        format!("{line} HTTP/1.1\r\nhost: a\r\nmax-forwards: {left}\r\n\r\n")
    };
    assert_eq!(balancer.send_raw(&request("OPTIONS *", 0)).await.0, 200);
    assert_eq!(balancer.send_raw(&request("TRACE /", 0)).await.0, 405);
    let (.., head) = mock.receive(&balancer, &request("OPTIONS *", 5)).await;
    assert!(head.starts_with("OPTIONS * ") && field(&head, "max-forwards") == Some("4"), "{head}");
}

#[tokio::test]
async fn curl_over_http_2_takes_a_103_and_a_204_that_had_a_content_length() {
    let (balancer, mock) = with_mock().await;
    let line = format!("curl -sS -i --noproxy '*' --http2-prior-knowledge {}", balancer.proxy);
    let serve = async {
        let mut server = mock.accept().await;
        server.read_head().await;
        server.send("HTTP/1.1 103 Early Hints\r\ncontent-length: 5\r\nlink: </a>\r\n\r\n").await;
        server.send("HTTP/1.1 204 No Content\r\ncontent-length: 5\r\n\r\n").await;
        server
    };
    let (output, _server) = tokio::join!(balancer.dir.sh(&line), serve);
    assert!(output.contains("HTTP/2 103") && output.contains("HTTP/2 204"), "{output}");
    assert!(!output.contains("content-length") && !output.contains("curl:"), "{output}");
}
