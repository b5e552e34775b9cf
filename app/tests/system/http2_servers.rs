//! Pools with `protocol: h2`.

use futures_util::future::join_all;
use h2::Reason;
use hyper::Response;

use crate::support::{
    Balancer,
    http1::{GET, SocketExt},
    http2::{MockH2Backend, connect, request, text},
    with_timeout,
};

#[tokio::test]
async fn an_http_2_servers_reset_leaves_an_http_1_client_a_broken_transfer() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 100).await;
    for reason in [Reason::CANCEL, Reason::NO_ERROR, Reason::INTERNAL_ERROR] {
        let mut client = balancer.connect().await;
        client.send(GET).await;
        let (_, request, mut reply) = mock.next().await;
        assert_eq!(request.uri(), "http://shop.test/");
        assert!(!request.headers().contains_key("host"));
        let mut body = reply.send_response(Response::new(()), false).unwrap();
        body.send_data("half".into(), false).unwrap();
        client.read_until("half\r\n").await;
        body.send_reset(reason);
        assert_eq!(client.read_rest().await, "", "{reason}");
    }
}

#[tokio::test]
async fn a_grpc_call_that_fails_after_a_body_brings_its_status_to_either_kind_of_client() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 100).await;
    let mut fail_midway = async || {
        let (_, request, mut reply) = mock.next().await;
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
    let mut body = with_timeout(reply).await.unwrap().into_body();
    assert_eq!(with_timeout(body.data()).await.unwrap().unwrap(), "first");
    assert_eq!(with_timeout(body.trailers()).await.unwrap().unwrap()["grpc-status"], "13");

    let mut client = balancer.connect().await;
    client.send("POST / HTTP/1.1\r\nhost: a\r\nte: trailers\r\n\r\n").await;
    fail_midway().await;
    client.read_until("first\r\n0\r\ngrpc-status: 13\r\n\r\n").await;
}

#[tokio::test]
async fn forwarded_headers_are_removed_from_a_clients_trailers() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 100).await;
    let mut client = balancer.connect().await;
    client.send("POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n1\r\nx\r\n").await;
    client.send("0\r\nx-real-ip: 10.0.0.1\r\nx-sum: 7\r\n\r\n").await;
    let (_, mut request, _reply) = mock.next().await;
    while with_timeout(request.body_mut().data()).await.is_some() {}
    let trailers = with_timeout(request.body_mut().trailers()).await.unwrap().unwrap();
    assert_eq!(Vec::from_iter(trailers.keys()), ["x-sum"]);
}

#[tokio::test]
async fn a_post_that_an_http_2_server_refused_unread_goes_to_another() {
    for (reason, status) in [(Reason::REFUSED_STREAM, 200), (Reason::INTERNAL_ERROR, 502)] {
        let balancer = Balancer::with_pool("protocol: h2").await;
        let (mut a, mut b) = (
            MockH2Backend::register(&balancer, "a", 9).await,
            MockH2Backend::register(&balancer, "b", 9).await,
        );
        let mut client = balancer.connect().await;
        client.send("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 5\r\n\r\nwhole").await;
        let (_, request, mut reply) = a.next().await;
        assert_eq!(text(request.into_body()).await.unwrap(), "whole");
        reply.send_reset(reason);
        if status == 200 {
            let (_, request, mut reply) = b.next().await;
            assert_eq!(text(request.into_body()).await.unwrap(), "whole");
            reply.send_response(Response::new(()), true).unwrap();
        }
        assert_eq!(client.read_reply().await.0, status);
    }
}

#[tokio::test]
async fn streams_share_a_connection_up_to_the_servers_limit_and_then_get_another() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let (mut mock, mut client) =
        (MockH2Backend::register(&balancer, "p", 2).await, connect(&balancer).await);
    let (mut connections, mut open) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        let (reply, _) = client.send_request(request("GET"), true).unwrap();
        let (connection, _, mut server) = mock.next().await;
        let endless = server.send_response(Response::new(()), false).unwrap();
        open.push((endless, with_timeout(reply).await.unwrap()));
        connections.push(connection);
    }
    assert_eq!(connections, [0, 0, 1, 1, 2]);
}

#[tokio::test]
async fn a_burst_keeps_within_a_low_stream_limit_from_the_first_request() {
    let balancer = Balancer::with_pool("protocol: h2").await;
    let mut mock = MockH2Backend::register(&balancer, "p", 4).await;
    let burst = join_all((0..30).map(|_| balancer.send_raw("POST / HTTP/1.1\r\nhost: a\r\n\r\n")));
    let answer_once_all_have_come = async {
        let mut open = Vec::new();
        for _ in 0..30 {
            open.push(mock.next().await);
        }
        for (_, _, reply) in &mut open {
            reply.send_response(Response::new(()), true).unwrap();
        }
    };
    let (replies, ()) = tokio::join!(burst, answer_once_all_have_come);
    assert!(replies.iter().all(|(status, _)| *status == 200), "{replies:?}");
    assert_eq!(balancer.server("p").await["requests"], 30);
}
