//! gRPC's deadlines, statuses and ping policy.

use std::process::Stdio;

use bytes::Bytes;
use h2::{
    Reason,
    client::{ResponseFuture, SendRequest},
};
use hyper::{Request, Response};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use crate::support::{
    Balancer, TestDir,
    http1::GET,
    http2::{MockH2Backend, connect, text},
    with_timeout,
};

/// Starts a call with one empty message.
fn call(client: &mut SendRequest<Bytes>, method: &str, timeout: Option<&str>) -> ResponseFuture {
    let head = Request::post(format!("http://a/test/{method}"));
    let head = head.header("content-type", "application/grpc").header("te", "trailers");
    let head = timeout.into_iter().fold(head, |head, time| head.header("grpc-timeout", time));
    let (reply, mut body) = client.send_request(head.body(()).unwrap(), false).unwrap();
    body.send_data(vec![0; 5].into(), true).unwrap();
    reply
}

async fn grpc_status(reply: ResponseFuture) -> String {
    let (head, mut body) = with_timeout(reply).await.unwrap().into_parts();
    while with_timeout(body.data()).await.is_some() {}
    let fields = with_timeout(body.trailers()).await.unwrap().unwrap_or(head.headers);
    fields["grpc-status"].to_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_reset_before_the_headers_gives_the_status_that_grpc_assigns_to_it() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 9).await;
    let mut client = connect(&balancer).await;
    for (reason, status) in [
        (Reason::CANCEL, "1"),
        (Reason::INADEQUATE_SECURITY, "7"),
        (Reason::ENHANCE_YOUR_CALM, "8"),
        (Reason::NO_ERROR, "13"),
        (Reason::PROTOCOL_ERROR, "13"),
        (Reason::INTERNAL_ERROR, "13"),
        (Reason::REFUSED_STREAM, "14"),
    ] {
        let reply = call(&mut client, "Any", None);
        // A refused call is sent once more, on a new connection.
        for _ in 0..=usize::from(reason == Reason::REFUSED_STREAM) {
            mock.next().await.2.send_reset(reason);
        }
        assert_eq!(grpc_status(reply).await, status, "{reason:?}");
    }
}

#[tokio::test]
async fn time_in_the_queue_comes_off_the_deadline() {
    let balancer = Balancer::with_pool("protocol: h2, queue: {timeout: 1m}").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 9).await;
    balancer.ok("PATCH /api/servers/p", "max_connections=1").await;
    let mut client = connect(&balancer).await;
    let first = call(&mut client, "First", None);
    let (_, _, mut server) = mock.next().await;

    let patient = call(&mut client, "Patient", Some("60S"));
    assert_eq!(grpc_status(call(&mut client, "Hasty", Some("500m"))).await, "4");
    server.send_response(Response::new(()), true).unwrap();
    text(with_timeout(first).await.unwrap().into_body()).await.unwrap();
    let (_, request, _server) = mock.next().await;
    let left = request.headers()["grpc-timeout"].to_str().unwrap();
    let micros: u64 = left.strip_suffix('u').unwrap().parse().unwrap();
    assert_eq!(request.uri().path(), "/test/Patient");
    assert!((1..59_600_000).contains(&micros), "{left}");
    drop(patient);
}

/// Starts a grpcio server and registers it as `p`.
async fn start_grpcio(balancer: &Balancer) -> Child {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/waiting_server.py");
    let mut command = Command::new("peer-python");
    let mut server = command.arg(script).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(server.stdout.as_mut().unwrap()).lines();
    balancer.add("p", with_timeout(lines.next_line()).await.unwrap().unwrap()).await;
    server
}

#[tokio::test]
async fn pings_after_timeouts_keep_within_the_policy_of_grpcio() {
    let yaml = "pools: {default: {protocol: h2}}\n\
                routes: [{path: /test/Hang, pool: default, timeouts: {response: 200ms}}]";
    let balancer = TestDir::new().serve(yaml).await;
    let _server = start_grpcio(&balancer).await;
    let mut client = connect(&balancer).await;
    let waiting = call(&mut client, "Wait", None);
    for _ in 0..8 {
        assert_eq!(grpc_status(call(&mut client, "Hang", None)).await, "14");
    }
    assert_eq!(grpc_status(call(&mut client, "Release", None)).await, "0");
    assert_eq!(grpc_status(waiting).await, "0");
}

#[tokio::test]
async fn grpcio_is_not_blamed_for_plain_requests_or_short_deadlines() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let _server = start_grpcio(&balancer).await;
    let mut client = connect(&balancer).await;
    for _ in 0..6 {
        assert_eq!(balancer.send_raw(GET).await.0, 502);
        assert_eq!(grpc_status(call(&mut client, "Hang", Some("50m"))).await, "4");
    }
    assert_eq!(balancer.wait_for_field("p", "in_flight", 0).await["failures"], 0);
}
