//! Requests that wait for full servers do not hold up others.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{
    Backend,
    http1::{GET, SocketExt, with_mock_and_settings},
    wait_until,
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
