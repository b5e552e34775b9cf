//! Each timeout, against a client or server that stalls.

use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpSocket, TcpStream},
};

use crate::support::{
    Backend, Balancer, TestDir,
    http1::{GET, MockBackend, OK, SocketExt, with_mock_and_settings},
    wait_until, with_timeout,
};

const HALF_A_POST: &str = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 8\r\n\r\nhalf";

/// With its backlog full, a listener leaves new connections unanswered.
async fn listener_with_full_backlog() -> (TcpListener, TcpStream) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(0).unwrap();
    let backlog = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    (listener, backlog)
}

#[tokio::test]
async fn a_server_that_accepts_no_connection_is_taken_out_and_even_a_post_moves_on() {
    let (stuck, _backlog) = listener_with_full_backlog().await;
    let (live, post) = (Backend::start("b"), "POST / HTTP/1.1\r\nhost: a\r\n\r\n");

    for (has_other, expected) in
        [(false, (504, "No server accepted a connection in time.\n")), (true, (200, "b"))]
    {
        let balancer = Balancer::with_pool("timeouts: {connect: 500ms}").await;
        balancer.add("stuck", stuck.local_addr().unwrap()).await;
        if has_other {
            balancer.add("b", live.url()).await;
        }
        assert_eq!(balancer.send_raw(post).await, (expected.0, expected.1.into()));
        assert_eq!(
            balancer.wait_for_state("stuck", "unhealthy").await["reason"],
            "no answer in 500 ms"
        );
    }
}

#[tokio::test]
async fn a_route_overrides_its_pools_response_timeout() {
    let yaml = "pools: {default: {timeouts: {response: 100ms}}}\n\
                routes: [{path: /slow, pool: default, timeouts: {response: 1h}}]";
    let balancer = TestDir::new().serve(yaml).await;
    let mock = MockBackend::register(&balancer, "p").await;
    let (mut slow_client, mut slow, _) =
        mock.receive(&balancer, &GET.replace(" / ", " /slow ")).await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    assert_eq!(client.read_reply().await, (504, "The server did not reply in time.\n".into()));
    assert_eq!(server.read_rest().await, "");
    // The request to `/slow` is older than the request that has just timed out.
    slow.send(OK).await;
    assert_eq!(slow_client.read_reply().await.0, 200);
}

#[tokio::test]
async fn the_response_timeout_starts_when_the_upload_ends() {
    let (balancer, mock) = with_mock_and_settings("timeouts: {response: 100ms}").await;
    let (mut uploader, mut server, _) = mock.receive(&balancer, HALF_A_POST).await;
    assert_eq!(balancer.send_raw(GET).await.0, 504);
    uploader.send("rest").await;
    server.read_until("halfrest").await;
    assert_eq!(uploader.read_reply().await.0, 504);
}

#[tokio::test]
async fn a_get_that_timed_out_goes_to_another_server() {
    let (balancer, _silent) = with_mock_and_settings("timeouts: {response: 1s}").await;
    let other = Backend::start("b");
    balancer.add("b", other.url()).await;
    assert_eq!(balancer.get("/").await, (200, "b".into()));
    assert_eq!(balancer.server("p").await["failures"], 1);
}

#[tokio::test]
async fn a_stalled_body_ends_the_request_and_only_a_stalled_server_is_charged() {
    let (balancer, mock) = with_mock_and_settings("timeouts: {idle: 200ms}").await;
    let (mut client, _server, _) = mock.receive(&balancer, HALF_A_POST).await;
    assert_eq!(
        client.read_reply().await,
        (408, "The request body did not arrive in time.\n".into())
    );

    let (_never_reads, mut server, _) = mock.receive(&balancer, GET).await;
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 999999999\r\n\r\n").await;
    assert!(with_timeout(server.write_all(&vec![0; 100_000_000])).await.is_err());
    assert_eq!(balancer.wait_for_field("p", "in_flight", 0).await["failures"], 0);

    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 8\r\n\r\nhalf").await;
    assert!(client.read_rest().await.ends_with("\r\n\r\nhalf"));
    balancer.wait_for_field("p", "failures", 1).await;
}

#[tokio::test]
async fn a_slow_request_head_gets_408_and_a_silent_client_is_closed() {
    let (balancer, mock) = with_mock_and_settings("timeouts: {request_head: 1s}").await;
    let (mut idle, mut server, _) = mock.receive(&balancer, GET).await;
    server.send(OK).await;
    idle.read_reply().await;

    let mut silent = balancer.connect().await;
    assert_eq!(balancer.send_raw("GET / HTTP/1.1\r\nhost: a").await.0, 408);
    assert_eq!(silent.read_rest().await, "");
    // The idle time between two requests does not count towards the head timeout.
    idle.send(GET).await;
    server.read_head().await;
}

#[tokio::test]
async fn a_route_can_be_stricter_about_the_head_than_its_pool() {
    let balancer = TestDir::new()
        .serve("routes: [{path: /strict, pool: default, timeouts: {request_head: 50ms}}]")
        .await;
    let backend = Backend::start("a");
    balancer.add("a", backend.url()).await;
    for (path, status) in [("/", 200), ("/strict", 408)] {
        let mut client = balancer.connect().await;
        client.send(&format!("GET {path} HTTP/1.1\r\n")).await;
        // The client is slow on purpose.
        for _ in 0..10 {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            client.send("x: y\r\n").await;
        }
        client.send("host: a\r\n\r\n").await;
        assert_eq!(client.read_reply().await.0, status);
    }
}

#[tokio::test]
async fn the_next_server_gets_its_full_time_even_on_a_reused_connection() {
    let (balancer, mock) = with_mock_and_settings("timeouts: {response: 1s}").await;
    let other = MockBackend::register(&balancer, "b").await;
    let (mut client, mut first, _) = mock.receive(&balancer, GET).await;
    first.send(OK).await;
    client.read_reply().await;
    client.send(GET).await;
    let mut second = other.accept().await;
    for _ in 0..2 {
        // In the second round the request has first timed out on the other server.
        second.read_head().await;
        second.send(OK).await;
        assert_eq!(client.read_reply().await.0, 200);
        client.send(GET).await;
    }
    assert_eq!(balancer.server("b").await["failures"], 0);
}

#[tokio::test]
async fn a_post_or_a_tcp_stream_goes_back_to_the_only_server_after_a_connect_timeout() {
    let yaml = "pools: {default: {timeouts: {connect: 1s}}}\n\
                streams: [{listen: '127.0.0.1:0', pool: default}]";
    for is_stream in [false, true] {
        let (frozen, backlog) = listener_with_full_backlog().await;
        let balancer = TestDir::new().serve(yaml).await;
        balancer.add("frozen", frozen.local_addr().unwrap()).await;
        let mut client = match is_stream {
            true => TcpStream::connect(balancer.listener(0).await).await.unwrap(),
            false => balancer.connect().await,
        };
        client.send("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 5\r\n\r\nwhole").await;
        let has_timed_out = async || balancer.server("frozen").await["failures"] != 0;
        wait_until("the first attempt times out", has_timed_out).await;

        drop(backlog);
        // Probes connect too, and close without sending anything.
        let mut server = loop {
            let server = with_timeout(frozen.accept()).await.unwrap().0;
            if with_timeout(server.peek(&mut [0])).await.is_ok_and(|read| read > 0) {
                break server;
            }
        };
        server.read_until("whole").await;
        server.send(OK).await;
        assert_eq!(client.read_reply().await.0, 200);
    }
}
