//! A server is not blamed for what one client sent, or for the balancer's own stall.

use std::time::Duration;

use h2::Reason;
use hyper::{Request, Response};
use rustix::process::Signal;
use serde_json::json;
use tokio::{net::TcpListener, time::sleep};
use tokio_rustls::TlsAcceptor;

use crate::support::{
    Balancer, TestDir,
    http1::{GET, OK, SocketExt, with_mock, with_mock_and_settings},
    http2::MockH2Backend,
    tls::SITE_TLS,
    with_timeout,
};

const UPGRADE: &str =
    "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";

async fn assert_unblamed(balancer: &Balancer, id: &str) {
    let server = balancer.wait_for_field(id, "in_flight", 0).await;
    assert_eq!((&server["state"], &server["failures"]), (&json!("healthy"), &json!(0)), "{id}");
}

/// Starts a server that speaks only HTTP/2, and answers every request with 200.
async fn start_http2_server(tls: Option<TlsAcceptor>) -> String {
    async fn serve(socket: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin) {
        let Ok(mut connection) = h2::server::handshake(socket).await else { return };
        while let Some(Ok((_, mut reply))) = connection.accept().await {
            reply.send_response(Response::new(()), true).unwrap();
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let scheme = if tls.is_some() { "https" } else { "http" };
    let url = format!("{scheme}://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            match &tls {
                Some(tls) => _ = tls.accept(socket).await.map(|it| tokio::spawn(serve(it))),
                None => _ = tokio::spawn(serve(socket)),
            }
        }
    });
    url
}

#[tokio::test]
async fn an_upgrade_to_servers_that_speak_only_http_2_fails_alone() {
    let dir = TestDir::with_certificate().await;
    dir.write("server.yaml", &format!("tls: {{{SITE_TLS}}}"));
    let loaded = lb_core::config::Config::load(&dir.path("server.yaml")).unwrap();
    let mut only_http2 = (*loaded.keyring.proxy.unwrap()).clone();
    only_http2.alpn_protocols = vec!["h2".into()];

    for tls in [Some(TlsAcceptor::from(std::sync::Arc::new(only_http2))), None] {
        let balancer = dir
            .serve("database: ':memory:'\npools: {default: {protocol: h2, tls: {ca: ca.pem}}}")
            .await;
        for id in ["a", "b", "c"] {
            balancer.add(id, start_http2_server(tls.clone()).await).await;
        }
        for _ in 0..6 {
            let (status, text) = balancer.send_raw(UPGRADE).await;
            assert!(status == 502 && text.contains("an upgrade needs"), "{status} {text}");
        }
        for id in ["a", "b", "c"] {
            assert_eq!(balancer.send_raw(GET).await.0, 200);
            assert_unblamed(&balancer, id).await;
        }
    }
}

#[tokio::test]
async fn a_server_may_hang_up_on_an_unusual_request_but_not_on_an_ordinary_one() {
    let (balancer, mock) = with_mock().await;
    let with_field = |value: &str| GET.replace("\r\n\r\n", &format!("\r\nx-a: {value}\r\n\r\n"));
    let (large, not_ascii) = (with_field(&"a".repeat(9_000)), with_field("é"));
    let half_a_body = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 8\r\n\r\nhalf";
    for request in [UPGRADE, &large, &not_ascii, &GET.replace("GET", "BREW"), half_a_body, GET] {
        assert_unblamed(&balancer, "p").await;
        let (mut client, server, _) = mock.receive(&balancer, request).await;
        drop(server);
        assert_eq!(client.read_reply().await.0, 502);
    }
    balancer.wait_for_field("p", "failures", 1).await;
}

#[tokio::test]
async fn a_5xx_about_the_method_or_the_version_is_no_failure() {
    let (balancer, mock) = with_mock().await;
    for status in [501, 505, 500] {
        assert_unblamed(&balancer, "p").await;
        let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
        server
            .send(&format!(
                "HTTP/1.1 {status} No\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
            ))
            .await;
        assert_eq!(client.read_reply().await.0, status);
    }
    balancer.wait_for_field("p", "failures", 1).await;
}

#[tokio::test]
async fn a_reset_counts_against_a_server_only_if_another_answers_the_same_request() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut a = MockH2Backend::register(&balancer, "a", 9).await;
    let mut b = MockH2Backend::register(&balancer, "b", 9).await;
    balancer.ok("PATCH /api/servers/b", "backup=true").await;
    for (status, failures) in [(502, 0), (200, 1)] {
        let mut client = balancer.connect().await;
        client.send(GET).await;
        a.next().await.2.send_reset(Reason::INTERNAL_ERROR);
        match (b.next().await.2, status) {
            (mut reply, 200) => _ = reply.send_response(Response::new(()), true).unwrap(),
            (mut reply, _) => reply.send_reset(Reason::INTERNAL_ERROR),
        }
        assert_eq!(client.read_reply().await.0, status);
        assert_eq!(balancer.wait_for_field("a", "in_flight", 0).await["failures"], failures);
        assert_unblamed(&balancer, "b").await;
    }
}

#[tokio::test]
async fn a_reset_at_the_calls_own_deadline_is_no_failure() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 9).await;
    let call = Request::post("http://a/").header("content-type", "application/grpc");
    let call = call.header("te", "trailers").header("grpc-timeout", "2S").body(()).unwrap();
    let mut client = crate::support::http2::connect(&balancer).await;
    let (reply, _) = client.send_request(call, true).unwrap();
    let mut messages = mock.next().await.2.send_response(Response::new(()), false).unwrap();
    let mut body = with_timeout(reply).await.unwrap().into_body();
    // The server keeps to the deadline.
    sleep(Duration::from_secs(2)).await;
    messages.send_reset(Reason::CANCEL);
    assert_eq!(
        with_timeout(body.data()).await.unwrap().unwrap_err().reason(),
        Some(Reason::CANCEL)
    );
    assert_unblamed(&balancer, "p").await;
}

/// Stops the balancer for longer than the timeouts of these tests.
async fn stall(balancer: &Balancer) {
    balancer.signal(Signal::STOP);
    sleep(Duration::from_secs(3)).await;
    balancer.signal(Signal::CONT);
    balancer.ok("GET /api/status", "").await;
}

#[tokio::test]
async fn the_response_timeout_does_not_count_the_balancers_own_stall() {
    let (balancer, mock) = with_mock_and_settings("timeouts: {response: 2s}").await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    stall(&balancer).await;
    server.send(OK).await;
    assert_eq!(client.read_reply().await.0, 200);
    assert_unblamed(&balancer, "p").await;
}

#[tokio::test]
async fn the_connect_timeout_does_not_count_the_balancers_own_stall() {
    let (balancer, mock) = with_mock_and_settings("protocol: h2, timeouts: {connect: 2s}").await;
    let mut client = balancer.connect().await;
    client.send(GET).await;
    let socket = mock.accept().await;
    stall(&balancer).await;
    let mut connection = h2::server::handshake(socket).await.unwrap();
    let (_, mut reply) = with_timeout(connection.accept()).await.unwrap().unwrap();
    reply.send_response(Response::new(()), true).unwrap();
    tokio::spawn(async move { connection.accept().await.is_some() });
    assert_eq!(client.read_reply().await.0, 200);
    assert_unblamed(&balancer, "p").await;
}
