//! Many clients share a connection to an HTTP/2 server, and none can harm another through it.

use std::{
    task::{Context, Waker},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use h2::{Reason, client::SendRequest};
use hyper::Response;
use serde_json::json;
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};

use crate::support::{
    Balancer, TestDir,
    http1::{GET, MockBackend, SocketExt, with_mock_and_settings},
    http2::{MockH2Backend, connect, request, text},
    raw_http2::{
        DATA, END_HEADERS, END_STREAM, GOAWAY, HEADERS, PING, RST_STREAM, RawHttp2, frame,
    },
    wait_until, with_timeout,
};

const GET_QUICK: &str = "GET /quick HTTP/1.1\r\nhost: a\r\n\r\n";

/// Starts an `h2` pool in which only `/quick` has these timeouts, so other requests never race them.
async fn with_quick_route(timeouts: &str) -> (Balancer, MockBackend) {
    let yaml = format!(
        "pools: {{default: {{protocol: h2, timeouts: {{connect: 30s}}}}}}\n\
         routes: [{{path: /quick, pool: default, timeouts: {timeouts}}}]"
    );
    let balancer = TestDir::new().serve(&yaml).await;
    let mock = MockBackend::register(&balancer, "p").await;
    (balancer, mock)
}

/// The head of a 200 response.
fn ok(stream: u32, flags: u8) -> Vec<u8> {
    frame(HEADERS, END_HEADERS | flags, stream, b"\x88")
}

/// Accepts a connection, and reads up to the head of its first request.
async fn accept_request(mock: &MockBackend) -> RawHttp2 {
    let mut server = RawHttp2::accept(mock.accept().await).await;
    server.skip_to(HEADERS).await;
    server
}

/// Sends a GET, and returns the number of the connection on which the server got it.
async fn connection_of_next(client: &mut SendRequest<Bytes>, mock: &mut MockH2Backend) -> usize {
    let (reply, _) = client.send_request(request("GET"), true).unwrap();
    let (connection, _, mut server) = mock.next().await;
    server.send_response(Response::new(()), true).unwrap();
    assert_eq!(with_timeout(reply).await.unwrap().status(), 200);
    connection
}

#[tokio::test]
async fn paused_streams_of_small_messages_leave_the_other_streams_alone() {
    const MESSAGES: usize = 13_000;
    let (balancer, mock) = with_mock_and_settings("protocol: h2").await;
    let mut paused = h2::client::Builder::new();
    paused.initial_window_size(4096).data_frame_budget(usize::MAX);
    let (mut client, connection) =
        paused.handshake::<_, Bytes>(balancer.connect().await).await.unwrap();
    tokio::spawn(connection);
    let replies =
        Vec::from_iter((0..13).map(|_| client.send_request(request("GET"), true).unwrap().0));
    let mut server = accept_request(&mock).await;
    for _ in 1..13 {
        server.skip_to(HEADERS).await;
    }
    for stream in (1..25).step_by(2) {
        server.send(&ok(stream, 0)).await;
        server.send(&frame(DATA, 0, stream, &[b'm'; 20]).repeat(MESSAGES)).await;
    }
    assert_eq!(server.ping().await, Ok(()));

    server.send(&[ok(25, 0), frame(DATA, END_STREAM, 25, b"other")].concat()).await;
    server.send(&frame(DATA, END_STREAM, 1, b"")).await;
    // Which client stream became which server stream is not known, so all are read.
    let read = async |reply: h2::client::ResponseFuture| {
        text(reply.await.unwrap().into_body()).await.unwrap().len()
    };
    let ended = FuturesUnordered::from_iter(replies.into_iter().map(read)).take(2);
    let mut lengths: Vec<_> = with_timeout(ended.collect()).await;
    lengths.sort();
    assert_eq!(lengths, ["other".len(), 20 * MESSAGES]);
}

#[tokio::test]
async fn many_cancellations_do_not_look_like_an_attack_to_the_server() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 256).await;
    let mut client = connect(&balancer).await;
    let (patient_reply, _) = client.send_request(request("GET"), true).unwrap();
    let (_, _, mut patient) = mock.next().await;
    let (mut replies, mut cancelled) = (Vec::new(), Vec::new());
    for _ in 0..210 {
        replies.push(client.send_request(request("GET"), true).unwrap());
        let (connection, _, stream) = mock.next().await;
        assert_eq!(connection, 0);
        cancelled.push(stream);
    }
    drop(replies);
    let mut context = Context::from_waker(Waker::noop());
    let mut resets = || {
        cancelled
            .iter_mut()
            .map(|it| it.poll_reset(&mut context))
            .filter(|it| it.is_ready())
            .count()
    };
    balancer.dir.wait_for_text("log", "clients are cancelling many requests").await;
    wait_until("the server has its share of resets", async || resets() >= 100).await;

    // Netty ends a connection at the 201st reset in 30 s.
    assert_eq!(connection_of_next(&mut client, &mut mock).await, 1);
    assert_eq!(resets(), 100);
    patient.send_response(Response::new(()), true).unwrap();
    assert_eq!(with_timeout(patient_reply).await.unwrap().status(), 200);
    wait_until("the rest end with the connection", async || resets() == 210).await;
}

#[tokio::test]
async fn an_unusual_head_gets_a_connection_that_no_other_client_uses() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 100).await;
    let mut client = connect(&balancer).await;
    assert_eq!(connection_of_next(&mut client, &mut mock).await, 0);
    for value in ["a".repeat(20_000), "é".to_owned()] {
        let mut unusual = request("GET");
        unusual.headers_mut().insert("x-a", value.as_bytes().try_into().unwrap());
        let (reply, _) = client.send_request(unusual, true).unwrap();
        let (connection, _, mut server) = mock.next().await;
        assert_eq!(connection, 1);
        server.send_reset(Reason::ENHANCE_YOUR_CALM);
        assert_eq!(with_timeout(reply).await.unwrap().status(), 502);
    }
    assert_eq!(connection_of_next(&mut client, &mut mock).await, 0);
    assert_eq!(balancer.server("p").await["failures"], 0);
}

#[tokio::test]
async fn oversized_trailers_never_reach_the_server() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 100).await;
    let (reply, mut upload) =
        connect(&balancer).await.send_request(request("POST"), false).unwrap();
    let (_, mut received, _reply) = mock.next().await;
    let trailer = ("x-a".parse().unwrap(), "a".repeat(20_000).parse().unwrap());
    upload.send_trailers([trailer].into_iter().collect()).unwrap();
    assert_eq!(with_timeout(reply).await.unwrap().status(), 400);
    let error = with_timeout(received.body_mut().trailers()).await.unwrap_err();
    assert_eq!(error.reason(), Some(Reason::CANCEL));
}

#[tokio::test]
async fn an_upload_that_the_server_does_not_read_sends_new_requests_to_another_connection() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 100).await;
    let mut client = connect(&balancer).await;
    let (_reply, mut upload) = client.send_request(request("POST"), false).unwrap();
    upload.send_data(vec![b'a'; 1_000_000].into(), true).unwrap();
    let (_, unread, _server) = mock.next().await;
    let is_new = async || connection_of_next(&mut client, &mut mock).await == 1;
    wait_until("a new connection is used", is_new).await;
    assert_eq!(text(unread.into_body()).await.unwrap().len(), 1_000_000);
}

#[tokio::test]
async fn a_request_body_goes_on_after_an_early_reply() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 100).await;
    let (reply, mut upload) =
        connect(&balancer).await.send_request(request("POST"), false).unwrap();
    let (_, received, mut server) = mock.next().await;
    server.send_response(Response::new(()), true).unwrap();
    assert_eq!(with_timeout(reply).await.unwrap().status(), 200);
    upload.send_data(vec![b'a'; 300_000].into(), true).unwrap();
    assert_eq!(text(received.into_body()).await.unwrap().len(), 300_000);
}

/// Sends a GET that the server answers, so that the client's worker has a connection to the server.
async fn warm_up(balancer: &Balancer, mock: &MockBackend) -> (TcpStream, RawHttp2) {
    let mut client = balancer.connect().await;
    client.send(GET).await;
    let mut server = accept_request(mock).await;
    server.send(&ok(1, END_STREAM)).await;
    assert_eq!(client.read_reply().await.0, 200);
    (client, server)
}

#[tokio::test]
async fn a_timeout_prompts_a_ping_and_a_connection_that_stays_silent_is_replaced() {
    let (balancer, mock) = with_quick_route("{response: 300ms}").await;
    let (mut client, mut server) = warm_up(&balancer, &mock).await;
    client.send(GET_QUICK).await;
    assert_eq!(client.read_reply().await.0, 504);
    server.skip_to(PING).await;
    assert_eq!(server.ping().await, Ok(()));
    client.send(GET).await;
    server.skip_to(HEADERS).await;
    server.send(&ok(5, END_STREAM)).await;
    assert_eq!(client.read_reply().await.0, 200, "a connection that answers is kept");

    client.send(GET_QUICK).await;
    assert_eq!(client.read_reply().await.0, 504);
    client.send(GET).await;
    let mut replacement = accept_request(&mock).await;
    replacement.send(&ok(1, END_STREAM)).await;
    assert_eq!(client.read_reply().await.0, 200);
    server.wait_for_close().await;
}

#[tokio::test]
async fn a_silent_connection_is_replaced_even_if_every_client_leaves_before_the_timeout() {
    let (balancer, mock) = with_mock_and_settings("protocol: h2").await;
    let mut client = connect(&balancer).await;
    let _first = client.send_request(request("GET"), true).unwrap();
    let _silent = accept_request(&mock).await;
    let impatient = async {
        loop {
            let (reply, _) = client.send_request(request("GET"), true).unwrap();
            timeout(Duration::from_millis(400), reply).await.unwrap_err();
        }
    };
    tokio::select! {
        _ = mock.accept() => {}
        () = impatient => {}
    }
}

#[tokio::test]
async fn a_silent_server_that_has_never_answered_costs_each_request_one_connect_timeout() {
    let (balancer, mock) = with_mock_and_settings("protocol: h2, timeouts: {connect: 3s}").await;
    let mut client = connect(&balancer).await;
    let [first, second] = [0; 2].map(|_| client.send_request(request("GET"), true).unwrap().0);
    let _silent = (mock.accept().await, mock.accept().await);
    assert_eq!(with_timeout(first).await.unwrap().status(), 504);
    assert_eq!(with_timeout(second).await.unwrap().status(), 504);
    assert_eq!(balancer.server("p").await["requests"], 2);
}

#[tokio::test]
async fn only_a_post_above_the_last_stream_id_of_a_goaway_is_sent_again() {
    for (last_stream, status) in [(0_u32, 200), (1, 502)] {
        let (balancer, mock) = with_mock_and_settings("protocol: h2").await;
        let mut client = balancer.connect().await;
        client.send("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 5\r\n\r\nwhole").await;
        let mut server = accept_request(&mock).await;
        server.skip_to(DATA).await;
        let payload = [last_stream, Reason::ENHANCE_YOUR_CALM.into()].map(u32::to_be_bytes);
        server.send(&frame(GOAWAY, 0, 0, payload.as_flattened())).await;
        if status == 200 {
            server = accept_request(&mock).await;
            assert_eq!(server.skip_to(DATA).await.payload, b"whole");
            server.send(&ok(1, END_STREAM)).await;
        } else {
            drop(server);
        }
        assert_eq!(client.read_reply().await.0, status);
    }
}

#[tokio::test]
async fn a_ping_that_one_client_prompts_does_not_end_the_streams_of_a_stalled_server() {
    let (balancer, mock) = with_mock_and_settings("protocol: h2, timeouts: {connect: 30s}").await;
    let mut client = connect(&balancer).await;
    let (mut patient, _) = client.send_request(request("POST"), true).unwrap();
    let mut server = accept_request(&mock).await;
    let impatient = client.send_request(request("GET"), true).unwrap();
    server.skip_to(HEADERS).await;
    assert_eq!(server.ping().await, Ok(()));
    // A client that leaves after a second of silence prompts a PING, which has 20 s.
    sleep(Duration::from_millis(1100)).await;
    drop(impatient);
    timeout(Duration::from_secs(21), &mut patient).await.unwrap_err();

    server.skip_to(PING).await;
    server.send(&ok(1, END_STREAM)).await;
    assert_eq!(with_timeout(patient).await.unwrap().status(), 200);
    server.wait_for_close().await;
}

#[tokio::test]
async fn a_server_that_has_answered_before_gets_four_chances_at_a_handshake() {
    let (balancer, mock) = with_quick_route("{connect: 300ms}").await;
    let (mut client, mut server) = warm_up(&balancer, &mock).await;
    server.send(&frame(GOAWAY, 0, 0, &[0, 0, 0, 1, 0, 0, 0, 0])).await;
    server.wait_for_close().await;

    client.send(GET_QUICK).await;
    assert_eq!(client.read_reply().await.0, 504);
    assert_eq!(balancer.server("p").await["failures"], 4);
}

#[tokio::test]
async fn a_slow_server_keeps_its_connection() {
    let balancer =
        Balancer::with_pool("protocol: h2, timeouts: {connect: 30s}, health: {timeout: 200ms}")
            .await;
    let (mut mock, address) = MockH2Backend::start(100).await;
    balancer.register(json!({"id": "p", "url": address})).await;
    let (connections, mut used) = tokio::sync::mpsc::channel(2);
    tokio::spawn(async move {
        let mut unanswered_probes = Vec::new();
        loop {
            let (connection, received, mut reply) = mock.next().await;
            if received.uri().path() == "/quick" {
                reply.send_response(Response::new(()), true).unwrap();
                connections.send(connection).await.unwrap();
            } else {
                unanswered_probes.push(reply);
            }
        }
    });
    let mut client = balancer.connect().await;
    let mut is_answered = async || {
        client.send(GET_QUICK).await;
        client.read_reply().await.0 == 200
    };
    wait_until("the server counts as slow", &mut is_answered).await;
    // Idle connections are checked every 2 s.
    sleep(Duration::from_millis(2500)).await;
    assert!(is_answered().await);
    assert_eq!(used.recv().await.unwrap(), used.recv().await.unwrap());
    assert_ne!(balancer.server("p").await["state"], "healthy");
}

#[tokio::test]
async fn a_stream_that_ends_after_its_declared_length_is_not_cancelled() {
    let (balancer, mock) = with_mock_and_settings("protocol: h2, timeouts: {connect: 30s}").await;
    let (mut client, mut server) = warm_up(&balancer, &mock).await;
    assert_eq!(server.ping().await, Ok(()));
    let replies = [("GET", b'2', "ok"), ("GET", b'0', ""), ("HEAD", b'2', "")].into_iter().cycle();
    for (stream, (method, length, body)) in (3..).step_by(2).zip(replies.take(111)) {
        client.send(&format!("{method} / HTTP/1.1\r\nhost: a\r\n\r\n")).await;
        assert_eq!(server.next().await.kind, HEADERS, "{stream}");
        // The head is `:status: 200` and a `content-length` of one digit.
        let mut reply = frame(HEADERS, END_HEADERS, stream, &[0x88, 0x0f, 0x0d, 1, length]);
        if !body.is_empty() {
            reply.extend(frame(DATA, 0, stream, body.as_bytes()));
        }
        server.send(&reply).await;
        client.read_until(&format!("\r\n\r\n{body}")).await;
        server.send(&frame(DATA, END_STREAM, stream, b"")).await;
    }

    client.send(GET).await;
    assert_eq!(server.next().await.kind, HEADERS);
    server.send(&frame(HEADERS, END_HEADERS, 225, &[0x88, 0x0f, 0x0d, 1, b'0'])).await;
    assert_eq!(client.read_reply().await.0, 200);
    assert_eq!(server.next().await.kind, RST_STREAM, "a stream that never ends is cancelled");
}

#[tokio::test]
async fn a_burst_of_unusual_heads_from_one_client_shares_one_connection() {
    let (balancer, mock) = with_mock_and_settings("protocol: h2, timeouts: {connect: 5m}").await;
    let mut unusual = request("GET");
    unusual.headers_mut().insert("x-token", "a".repeat(8192).try_into().unwrap());
    let mut held = Vec::new();
    for in_flight in [100, 200] {
        let mut client = connect(&balancer).await;
        let replies =
            Vec::from_iter((0..100).map(|_| client.send_request(unusual.clone(), true).unwrap().0));
        // The server holds back its handshake until every request needs a connection.
        balancer.wait_for_field("p", "in_flight", in_flight).await;
        let mut server = RawHttp2::accept(mock.accept().await).await;
        for _ in &replies {
            server.skip_to(HEADERS).await;
        }
        held.push((client, replies, server));
    }
}
