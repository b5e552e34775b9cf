//! Requests that wait for full servers do not hold up others.

use futures_util::future::join_all;
use serde_json::json;
use tokio::net::{TcpSocket, TcpStream};

use crate::{
    metrics::scrape,
    support::{
        Backend, Balancer,
        http1::{GET, SocketExt, with_mock_and_settings},
        wait_until,
    },
};

const OK_AND_CLOSE: &str = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 2\r\n\r\nok";

#[tokio::test]
async fn a_retry_that_waits_for_one_server_holds_up_no_request_for_another() {
    let settings = "retry: {statuses: [503]}, queue: {size: 1, timeout: 1m}";
    let ((balancer, full), free) =
        (with_mock_and_settings(settings).await, Backend::failing("a", 503));
    balancer.ok("PATCH /api/servers/p", json!({"max_connections": 1})).await;
    let (_client, mut held, _) = full.receive(&balancer, GET).await;
    balancer.register(json!({"url": free.url(), "health": "off", "max_connections": 50})).await;

    let mut retried = balancer.connect().await;
    retried.send(GET).await;
    wait_until("the free server has failed it", async || free.request_count() == 1).await;
    free.state().status = 200;
    let counts = join_all([(); 10].map(|()| balancer.count_bodies(30))).await;
    assert!(counts.iter().all(|count| *count == json!({"a": 30})), "{counts:?}");

    held.send(OK_AND_CLOSE).await;
    let mut server = full.accept().await;
    server.read_head().await;
    server.send(OK_AND_CLOSE).await;
    assert_eq!(retried.read_reply().await, (200, "ok".to_owned()));
}

async fn send_from(balancer: &Balancer, address: [u8; 4], path: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((address, 0).into()).unwrap();
    let proxy = balancer.proxy.trim_start_matches("http://").parse().unwrap();
    let mut client = socket.connect(proxy).await.unwrap();
    client.send(&format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n")).await;
    client
}

#[tokio::test]
async fn a_client_that_fills_the_queue_does_not_keep_another_out() {
    let (balancer, mock) = with_mock_and_settings("queue: {size: 6, timeout: 1m}").await;
    balancer.ok("PATCH /api/servers/p", json!({"max_connections": 1})).await;
    let (_client, mut server, _) = mock.receive(&balancer, GET).await;
    let refusals = async |count| {
        let line = format!("limit_reached_total{{limit=\"queue\"}} {count}\n");
        wait_until(&line, async || scrape(&balancer).await.contains(&line)).await;
    };
    let _greedy = join_all([(); 7].map(|()| send_from(&balancer, [127, 0, 0, 1], "/greedy"))).await;
    refusals(1).await;
    let _other = send_from(&balancer, [127, 0, 0, 2], "/other").await;
    refusals(2).await;

    let mut order = Vec::new();
    for _ in 0..3 {
        server.send(OK_AND_CLOSE).await;
        server = mock.accept().await;
        order.push(server.read_head().await.split(' ').nth(1).unwrap().to_owned());
    }
    assert_eq!(order, ["/greedy", "/greedy", "/other"]);
    balancer.dir.wait_for_text("log", "full queue").await;
}
