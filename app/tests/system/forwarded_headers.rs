//! The headers that tell a server where a request came from: `X-Forwarded-*`, `Via` and the request
//! id.

use crate::support::{
    Balancer, TestDir,
    http1::{GET, MockBackend, OK, SocketExt, field, with_mock},
};

const REQUEST_WITH_FORWARDED_HEADERS: &str = "GET / HTTP/1.1\r\nhost: inner.test\r\n\
    X-Forwarded-For: 203.0.113.66, 198.51.100.7\r\nX-Forwarded-For: 10.1.1.1\r\n\
    X-Forwarded-Proto: https\r\nX-Forwarded-Host: shop.test\r\nX-Forwarded-Port: 443\r\n\
    X_Forwarded_For: 203.0.113.66\r\nX-Real-IP: 203.0.113.66\r\nForwarded: for=198.51.100.7\r\n\
    X-Request-Id: from-the-edge\r\nVia: 1.1 edge\r\n\r\n";

async fn upstream_head(trusted_proxies: &str) -> String {
    let balancer = TestDir::new().serve(&format!("trusted_proxies: [{trusted_proxies}]")).await;
    MockBackend::register(&balancer, "p")
        .await
        .receive(&balancer, REQUEST_WITH_FORWARDED_HEADERS)
        .await
        .2
}

#[tokio::test]
async fn forwarded_headers_from_an_untrusted_client_are_not_passed_on() {
    let head = upstream_head("10.0.0.0/8").await;
    for value in ["203.0.113", "198.51.100", "https", "shop.test", "443", "from-the-edge"] {
        assert!(
            !head.replace(field(&head, "x-request-id").unwrap_or("-"), "").contains(value),
            "{head}"
        );
    }
    assert_ne!(field(&head, "x-request-id"), Some("from-the-edge"));
    assert_eq!(field(&head, "x-forwarded-for"), Some("127.0.0.1"));
    assert_eq!(field(&head, "via"), Some("1.1 edge, 1.1 steelyard"));
}

#[tokio::test]
async fn a_trusted_proxy_is_believed_and_the_real_peer_comes_last() {
    let head = upstream_head("127.0.0.1, 10.0.0.0/8").await;
    for (name, value) in [
        ("x-forwarded-for", "203.0.113.66, 198.51.100.7, 10.1.1.1, 127.0.0.1"),
        ("x-real-ip", "198.51.100.7"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", "shop.test"),
        ("x-request-id", "from-the-edge"),
    ] {
        assert_eq!(field(&head, name), Some(value));
    }
}

#[tokio::test]
async fn each_request_has_its_own_id_which_the_client_gets_too() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, first) = mock.receive(&balancer, GET).await;
    server.send(OK).await;
    assert_eq!(
        field(&client.read_until("\r\n\r\nok").await, "x-request-id"),
        field(&first, "x-request-id")
    );
    client.send(GET).await;
    let second = server.read_head().await;
    assert_eq!(field(&second, "x-request-id").unwrap().len(), 32);
    assert_ne!(field(&second, "x-request-id"), field(&first, "x-request-id"));
}

#[tokio::test]
async fn two_balancers_that_point_at_each_other_end_the_loop() {
    let (one, other) = (Balancer::start().await, Balancer::start().await);
    one.add("other", &other.proxy).await;
    other.add("one", &one.proxy).await;
    assert_eq!(one.get("/").await.0, 508);
}
