//! Clients that speak HTTP/2.

use std::future::poll_fn;

use h2::Reason;
use rustix::process::Signal;
use tokio::{io::AsyncWriteExt, process::Command};

use crate::support::{
    Backend, Balancer,
    http1::{OK, SocketExt, field, with_mock, with_mock_and_settings},
    http2::{connect, request, text},
    with_timeout,
};

#[tokio::test]
async fn curl_speaks_every_version_on_the_one_port() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    for (flag, version) in [
        ("--http1.0", "1"),
        ("--http1.1", "1.1"),
        ("--http2", "1.1"),
        ("--http2-prior-knowledge", "2"),
    ] {
        let mut curl = Command::new("curl");
        curl.args([
            "-s",
            "--noproxy",
            "*",
            flag,
            "-d",
            "hi",
            "-w",
            " %{http_version}",
            &balancer.proxy,
        ]);
        let output = with_timeout(curl.kill_on_drop(true).output()).await.unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), format!("a {version}"));
        assert_eq!(backend.state().requests.pop().unwrap().body(), "hi");
    }
}

#[tokio::test]
async fn an_http_2_request_becomes_a_proper_http_1_1_one() {
    let (balancer, mock) = with_mock().await;
    let mut post = request("POST");
    for cookie in ["a=1", "b=2"] {
        post.headers_mut().append("cookie", cookie.parse().unwrap());
    }
    let (reply, _) = connect(&balancer).await.send_request(post, true).unwrap();
    let mut server = mock.accept().await;
    let head = server.read_head().await;
    assert!(head.starts_with("POST /a%2Fb?q HTTP/1.1\r\n"), "{head}");
    let fields =
        ["host", "cookie", "content-length", "via"].map(|name| field(&head, name).unwrap());
    assert_eq!(fields, ["shop.test", "a=1; b=2", "0", "2 steelyard"]);

    server.send("HTTP/1.1 200 OK\r\nconnection: keep-alive\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n").await;
    let mut body = with_timeout(reply).await.unwrap().into_body();
    assert_eq!(with_timeout(body.data()).await.unwrap().unwrap(), "hi");
    assert_eq!(with_timeout(body.trailers()).await.unwrap().unwrap()["x-sum"], "7");
}

#[tokio::test]
async fn a_broken_body_is_broken_on_the_other_side_too() {
    let (balancer, mock) = with_mock().await;
    let mut client = connect(&balancer).await;
    let (_reply, mut upload) = client.send_request(request("PUT"), false).unwrap();
    upload.send_data("half".into(), false).unwrap();
    let mut server = mock.accept().await;
    server.read_until("half\r\n").await;
    upload.send_reset(Reason::CANCEL);
    assert_eq!(server.read_rest().await, "", "no last chunk");
    assert_eq!(balancer.wait_for_field("p", "in_flight", 0).await["failures"], 0);

    let (reply, _) = client.send_request(request("GET"), true).unwrap();
    let mut server = mock.accept().await;
    server.read_head().await;
    server.send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n").await;
    let body = with_timeout(reply).await.unwrap().into_body();
    drop(server);
    assert!(text(body).await.is_err());
}

#[tokio::test]
async fn a_stream_that_its_client_stops_reading_is_ended_and_holds_up_no_other() {
    let (balancer, mock) = with_mock_and_settings("timeouts: {idle: 300ms}").await;
    let mut client = connect(&balancer).await;
    let (unread, _) = client.send_request(request("GET"), true).unwrap();
    let mut server = mock.accept().await;
    server
        .send(&format!("HTTP/1.1 200 OK\r\ncontent-length: 9999999\r\n\r\n{}", "x".repeat(100_000)))
        .await;
    let _unread = with_timeout(unread).await.unwrap();
    server.read_rest().await;
    balancer.wait_for_field("p", "in_flight", 0).await;

    let (reply, _) = client.send_request(request("HEAD"), true).unwrap();
    let mut server = mock.accept().await;
    server.read_head().await;
    server.send("HTTP/1.1 204 No Content\r\n\r\n").await;
    assert_eq!(with_timeout(reply).await.unwrap().status(), 204);
}

#[tokio::test]
async fn shutdown_lets_an_open_stream_finish() {
    let (mut balancer, mock) = with_mock().await;
    let mut client = connect(&balancer).await;
    let (reply, _) = client.send_request(request("GET"), true).unwrap();
    let mut server = mock.accept().await;
    server.read_head().await;
    balancer.signal(Signal::TERM);
    crate::support::wait_until("GOAWAY has come", async || client.clone().ready().await.is_err())
        .await;
    server.send(OK).await;
    assert_eq!(text(with_timeout(reply).await.unwrap().into_body()).await.unwrap(), "ok");
    assert!(balancer.exit().await.success());
}

#[tokio::test]
async fn early_hints_and_100_continue_reach_an_http_2_client() {
    let (balancer, mock) = with_mock().await;
    let mut post = request("POST");
    post.headers_mut().insert("expect", "100-continue".parse().unwrap());
    let (mut reply, mut upload) = connect(&balancer).await.send_request(post, false).unwrap();
    let mut server = mock.accept().await;
    server.read_head().await;
    server
        .send("HTTP/1.1 103 Early Hints\r\nlink: </a.css>\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n")
        .await;
    let mut statuses = Vec::new();
    for _ in 0..2 {
        let interim = with_timeout(poll_fn(|context| reply.poll_informational(context))).await;
        statuses.push(interim.unwrap().unwrap().status().as_u16());
    }
    statuses.sort_unstable();
    assert_eq!(statuses, [100, 103]);

    upload.send_data("body".into(), true).unwrap();
    server.read_until("body\r\n0\r\n\r\n").await;
    server.send(OK).await;
    let reply = with_timeout(reply).await.unwrap();
    assert!(reply.headers().contains_key("date"));
    assert_eq!(text(reply.into_body()).await.unwrap(), "ok");
}

#[tokio::test]
async fn bodies_far_larger_than_the_windows_pass_whole() {
    let (balancer, mock) = with_mock().await;
    let body: String = (0..500_000).map(|n| format!("{n},")).collect();
    let (reply, mut upload) = connect(&balancer).await.send_request(request("PUT"), false).unwrap();
    upload.send_data(body.clone().into(), true).unwrap();
    let mut server = mock.accept().await;
    server.read_head().await;
    // Echoes the chunks as they come.
    server.send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n").await;
    tokio::spawn(async move {
        let (mut from, mut to) = server.split();
        let _ = tokio::io::copy(&mut from, &mut to).await;
        let _ = to.shutdown().await;
    });
    assert!(text(with_timeout(reply).await.unwrap().into_body()).await.unwrap() == body);
}
