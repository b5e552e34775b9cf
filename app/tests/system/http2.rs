//! HTTP/2 on either side, frame by frame.

use bytes::Bytes;
use h2::{Reason, RecvStream, client::SendRequest, server::SendResponse};
use hyper::{Request, Response};
use rustix::process::Signal;
use tokio::{net::TcpListener, process::Command, sync::mpsc};

use crate::support::{
    Backend, Balancer, soon,
    wire::{GET, OK, Wire, field, puppet_show, puppet_show_with},
};

async fn connect(balancer: &Balancer) -> SendRequest<Bytes> {
    let (sender, connection) = h2::client::handshake(balancer.connect().await).await.unwrap();
    tokio::spawn(connection);
    sender
}

fn request(method: &str) -> Request<()> {
    Request::builder().method(method).uri("http://shop.test/a%2Fb?q").body(()).unwrap()
}

async fn text(mut body: RecvStream) -> Result<String, h2::Error> {
    let mut text = String::new();
    while let Some(data) = soon(body.data()).await {
        text += str::from_utf8(&data?).unwrap();
    }
    Ok(text)
}

/// An HTTP/2 server whose streams the test answers. Each comes with its connection's number.
struct Puppet(mpsc::Receiver<(usize, Request<RecvStream>, SendResponse<Bytes>)>);

impl Puppet {
    async fn join(balancer: &Balancer, id: &str, most_streams: u32) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        balancer.add(id, listener.local_addr().unwrap()).await;
        let (streams, puppet) = mpsc::channel(64);
        tokio::spawn(async move {
            for number in 0.. {
                let (streams, (socket, _)) = (streams.clone(), listener.accept().await.unwrap());
                let handshake = h2::server::Builder::new()
                    .max_concurrent_streams(most_streams)
                    .handshake(socket);
                tokio::spawn(async move {
                    let mut connection = handshake.await.unwrap();
                    while let Some(Ok((request, reply))) = connection.accept().await {
                        let _ = streams.send((number, request, reply)).await;
                    }
                });
            }
        });
        Self(puppet)
    }

    async fn next(&mut self) -> (usize, Request<RecvStream>, SendResponse<Bytes>) {
        soon(self.0.recv()).await.unwrap()
    }
}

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
        let output = soon(curl.kill_on_drop(true).output()).await.unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), format!("a {version}"));
        assert_eq!(backend.state().requests.pop().unwrap().body(), "hi");
    }
}

#[tokio::test]
async fn an_http_2_request_becomes_a_proper_http_1_1_one() {
    let (balancer, puppet) = puppet_show().await;
    let mut post = request("POST");
    for crumb in ["a=1", "b=2"] {
        post.headers_mut().append("cookie", crumb.parse().unwrap());
    }
    let (reply, _) = connect(&balancer).await.send_request(post, true).unwrap();
    let mut server = puppet.accept().await;
    let head = server.hear_head().await;
    assert!(head.starts_with("POST /a%2Fb?q HTTP/1.1\r\n"), "{head}");
    let fields =
        ["host", "cookie", "content-length", "via"].map(|name| field(&head, name).unwrap());
    assert_eq!(fields, ["shop.test", "a=1; b=2", "0", "2 steelyard"]);

    server.say("HTTP/1.1 200 OK\r\nconnection: keep-alive\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n").await;
    let mut body = soon(reply).await.unwrap().into_body();
    assert_eq!(soon(body.data()).await.unwrap().unwrap(), "hi");
    assert_eq!(soon(body.trailers()).await.unwrap().unwrap()["x-sum"], "7");
}

#[tokio::test]
async fn a_broken_body_is_broken_on_the_other_side_too() {
    let (balancer, puppet) = puppet_show().await;
    let mut client = connect(&balancer).await;
    let (_reply, mut upload) = client.send_request(request("PUT"), false).unwrap();
    upload.send_data("half".into(), false).unwrap();
    let mut server = puppet.accept().await;
    server.hear("half\r\n").await;
    upload.send_reset(Reason::CANCEL);
    assert_eq!(server.hear_rest().await, "", "no last chunk");
    assert_eq!(balancer.until_field("p", "in_flight", 0).await["failures"], 0);

    let (reply, _) = client.send_request(request("GET"), true).unwrap();
    let mut server = puppet.accept().await;
    server.hear_head().await;
    server.say("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\nhalf\r\n").await;
    let body = soon(reply).await.unwrap().into_body();
    drop(server);
    assert!(text(body).await.is_err());
}

#[tokio::test]
async fn an_http_2_servers_reset_leaves_an_http_1_client_a_broken_transfer() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut puppet = Puppet::join(&balancer, "p", 100).await;
    for reason in [Reason::CANCEL, Reason::NO_ERROR, Reason::INTERNAL_ERROR] {
        let mut client = balancer.connect().await;
        client.say(GET).await;
        let (_, request, mut reply) = puppet.next().await;
        assert_eq!(request.uri(), "http://shop.test/");
        assert!(!request.headers().contains_key("host"));
        let mut body = reply.send_response(Response::new(()), false).unwrap();
        body.send_data("half".into(), false).unwrap();
        client.hear("half\r\n").await;
        body.send_reset(reason);
        assert_eq!(client.hear_rest().await, "", "{reason}");
    }
}

#[tokio::test]
async fn a_grpc_call_that_fails_after_a_body_brings_its_status_to_either_kind_of_client() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut puppet = Puppet::join(&balancer, "p", 100).await;
    let mut fail_midway = async || {
        let (_, request, mut reply) = puppet.next().await;
        assert_eq!(request.headers()["te"], "trailers");
        let head = Response::builder().header("content-type", "application/grpc").body(()).unwrap();
        let mut body = reply.send_response(head, false).unwrap();
        body.send_data("first".into(), false).unwrap();
        body.send_trailers([("grpc-status".parse().unwrap(), 13.into())].into_iter().collect())
            .unwrap();
    };

    let mut call = request("POST");
    call.headers_mut().insert("te", "trailers".parse().unwrap());
    let (reply, _) = connect(&balancer).await.send_request(call, true).unwrap();
    fail_midway().await;
    let mut body = soon(reply).await.unwrap().into_body();
    assert_eq!(soon(body.data()).await.unwrap().unwrap(), "first");
    assert_eq!(soon(body.trailers()).await.unwrap().unwrap()["grpc-status"], "13");

    let mut client = balancer.connect().await;
    client.say("POST / HTTP/1.1\r\nhost: a\r\nte: trailers\r\n\r\n").await;
    fail_midway().await;
    client.hear("first\r\n0\r\ngrpc-status: 13\r\n\r\n").await;
}

#[tokio::test]
async fn a_post_that_an_http_2_server_refused_unread_goes_to_another() {
    for (reason, status) in [(Reason::REFUSED_STREAM, 200), (Reason::INTERNAL_ERROR, 502)] {
        let balancer = Balancer::with_pool("protocol: h2").await;
        let (mut a, mut b) =
            (Puppet::join(&balancer, "a", 9).await, Puppet::join(&balancer, "b", 9).await);
        let mut client = balancer.connect().await;
        client.say("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 5\r\n\r\nwhole").await;
        let (_, request, mut reply) = a.next().await;
        assert_eq!(text(request.into_body()).await.unwrap(), "whole");
        reply.send_reset(reason);
        if status == 200 {
            let (_, request, mut reply) = b.next().await;
            assert_eq!(text(request.into_body()).await.unwrap(), "whole");
            reply.send_response(Response::new(()), true).unwrap();
        }
        assert_eq!(client.hear_reply().await.0, status);
    }
}

#[tokio::test]
async fn streams_share_a_connection_up_to_the_servers_limit_and_then_get_another() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let (mut puppet, mut client) =
        (Puppet::join(&balancer, "p", 2).await, connect(&balancer).await);
    let (mut connections, mut open) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        let (reply, _) = client.send_request(request("GET"), true).unwrap();
        let (connection, _, mut server) = puppet.next().await;
        let endless = server.send_response(Response::new(()), false).unwrap();
        open.push((endless, soon(reply).await.unwrap()));
        connections.push(connection);
    }
    assert_eq!(connections, [0, 0, 1, 1, 2]);
}

#[tokio::test]
async fn a_stream_that_its_client_stops_reading_is_ended_and_holds_up_no_other() {
    let (balancer, puppet) = puppet_show_with("timeouts: {idle: 300ms}").await;
    let mut client = connect(&balancer).await;
    let (unread, _) = client.send_request(request("GET"), true).unwrap();
    let mut server = puppet.accept().await;
    server
        .say(&format!("HTTP/1.1 200 OK\r\ncontent-length: 9999999\r\n\r\n{}", "x".repeat(100_000)))
        .await;
    let _unread = soon(unread).await.unwrap();
    server.hear_rest().await;
    balancer.until_field("p", "in_flight", 0).await;

    let (reply, _) = client.send_request(request("HEAD"), true).unwrap();
    let mut server = puppet.accept().await;
    server.hear_head().await;
    server.say("HTTP/1.1 204 No Content\r\n\r\n").await;
    assert_eq!(soon(reply).await.unwrap().status(), 204);
}

#[tokio::test]
async fn shutdown_lets_an_open_stream_finish() {
    let (mut balancer, puppet) = puppet_show().await;
    let mut client = connect(&balancer).await;
    let (reply, _) = client.send_request(request("GET"), true).unwrap();
    let mut server = puppet.accept().await;
    server.hear_head().await;
    balancer.signal(Signal::TERM);
    crate::support::until("GOAWAY has come", async || client.clone().ready().await.is_err()).await;
    server.say(OK).await;
    assert_eq!(text(soon(reply).await.unwrap().into_body()).await.unwrap(), "ok");
    assert!(balancer.exit().await.success());
}
