//! HTTP/1 messages that are ambiguous, malformed or use obsolete syntax (RFC 9112).

use crate::support::{
    Backend, Balancer,
    http1::{GET, SocketExt, field, with_mock},
};

#[tokio::test]
async fn requests_that_cannot_be_forwarded_safely_reach_no_server() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    let post =
        |fields: &str| format!("POST / HTTP/1.1\r\nhost: a\r\n{fields}\r\n\r\n0\r\n\r\n{GET}");
    for (request, status) in [
        (post("content-length: 5\r\ntransfer-encoding: chunked"), 400),
        (post("Transfer-Encoding: chunked\r\nContent-Length: 5"), 400),
        (post("content-length: 5\r\ncontent-length: 6"), 400),
        (post("content-length: +5"), 400),
        (post("transfer-encoding: chunked, gzip"), 400),
        (post("transfer-encoding: chunked\r\ntransfer-encoding: chunked"), 400),
        (post("transfer-encoding : chunked"), 400),
        (post("x: folded\r\n transfer-encoding: chunked"), 400),
        (post("transfer-encoding: gzip, chunked"), 501),
        (post("transfer-encoding: chunked").replace("HTTP/1.1", "HTTP/1.0"), 400),
        ("not http at all\r\n\r\n".into(), 400),
    ] {
        let mut client = balancer.connect().await;
        client.send(&request).await;
        assert_eq!(client.read_reply().await.0, status, "{request}");
        assert_eq!(
            client.read_rest().await,
            "",
            "what follows is not read as a request: {request}"
        );
    }
    for (request, status) in [
        ("GET / HTTP/1.1\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nhost: a\r\nhost: b\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nhost: a/b c\r\n\r\n", 400),
        ("GET http://me@a/ HTTP/1.1\r\nhost: a\r\n\r\n", 400),
        ("GET * HTTP/1.1\r\nhost: a\r\n\r\n", 400),
        ("GET relative HTTP/1.1\r\nhost: a\r\n\r\n", 400),
        ("CONNECT shop.test:443 HTTP/1.1\r\nhost: shop.test\r\n\r\n", 501),
    ] {
        assert_eq!(balancer.send_raw(request).await.0, status, "{request}");
    }
    assert_eq!(backend.request_count(), 0);
}

#[tokio::test]
async fn a_chunked_request_may_follow_one_with_a_length() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    let mut client = balancer.connect().await;
    for rest in [
        "content-length: 2\r\n\r\nhi\r\n",
        "transfer-encoding: Chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
    ]
    .repeat(2)
    {
        client.send(&format!("POST / HTTP/1.1\r\nhost: a\r\n{rest}")).await;
        assert_eq!(client.read_reply().await.0, 200);
        assert_eq!(backend.state().requests.pop().unwrap().body(), "hi");
    }
}

#[tokio::test]
async fn a_bad_chunk_is_a_400_and_the_server_never_sees_the_body_end() {
    let (balancer, mock) = with_mock().await;
    let start = "POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n";
    let (mut client, mut server, _) = mock.receive(&balancer, start).await;
    server.read_until("hi\r\n").await;
    client.send("zz\r\n").await;
    assert_eq!(client.read_reply().await.0, 400);
    assert_eq!(server.read_rest().await, "");
    assert_eq!(balancer.server("p").await["failures"], 0);
}

#[tokio::test]
async fn a_reply_that_cannot_be_passed_on_is_a_502() {
    let (balancer, mock) = with_mock().await;
    for reply in [
        "SSH-2.0-OpenSSH\r\n\r\n",
        "HTTP/1.1 200 OK\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\nhi",
        "HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: unasked\r\n\r\n",
    ] {
        let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
        server.send(reply).await;
        assert_eq!(
            client.read_reply().await,
            (502, "The server's reply is not valid HTTP.\n".into()),
            "{reply}"
        );
    }
}

#[tokio::test]
async fn obsolete_syntax_in_a_reply_is_normalized() {
    let (balancer, mock) = with_mock().await;
    for (fields, name, normalized) in [
        ("x-long: one\r\n two\r\ncontent-length: 2\r\n\r\nhi", "x-long", Some("one two")),
        ("x-spaced : 1\r\ncontent-length: 2\r\n\r\nhi", "x-spaced", Some("1")),
        ("content-length: 2, 2\r\n\r\nhi", "content-length", Some("2")),
        (
            "content-length: 9\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
            "content-length",
            None,
        ),
    ] {
        let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
        server.send(&format!("HTTP/1.1 200 OK\r\nconnection: close\r\n{fields}")).await;
        let head = client.read_head().await;
        assert_eq!(
            (field(&head, name), field(&head, "date").is_some()),
            (normalized, true),
            "{head}"
        );
        client.read_until("hi").await;
    }
}

#[tokio::test]
async fn replies_without_a_body_leave_the_connection_in_step() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    let head_request = GET.replace("GET", "HEAD");
    for (reply, next) in [
        ("304 Not Modified\r\netag: \"1\"", GET),
        ("204 No Content", &head_request),
        ("200 OK\r\ncontent-length: 70", &head_request),
        ("200 OK\r\ntransfer-encoding: chunked", GET),
    ] {
        server.send(&format!("HTTP/1.1 {reply}\r\n\r\n")).await;
        let head = client.read_head().await;
        assert!(head.starts_with(&format!("HTTP/1.1 {}", &reply[..6])), "{head}");
        assert_eq!(field(&head, "content-length"), field(reply, "content-length"), "{head}");
        client.send(next).await;
        server.read_head().await;
    }
}

#[tokio::test]
async fn an_http_1_0_client_keeps_its_connection_if_it_asks_and_never_gets_chunks() {
    let (balancer, mock) = with_mock().await;
    let request = "GET / HTTP/1.0\r\nconnection: keep-alive\r\n\r\n";
    let (mut client, mut server, head) = mock.receive(&balancer, request).await;
    assert!(head.starts_with("GET / HTTP/1.1") && field(&head, "via") == Some("1.0 steelyard"));
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await;
    assert_eq!(field(&client.read_head().await, "connection"), Some("keep-alive"));

    client.send(request).await;
    server.read_head().await;
    server.send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n").await;
    let reply = client.read_rest().await;
    assert!(reply.ends_with("\r\n\r\nhi") && !reply.contains("keep-alive"), "{reply}");
}
