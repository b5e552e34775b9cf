//! More client connections than a worker keeps buffers for.

use futures_util::future::join_all;
use rustix::process::{Resource, Signal, getrlimit, setrlimit};
use tokio::net::TcpStream;

use crate::support::{
    Balancer, TestDir,
    http1::{GET, MockBackend, OK, SocketExt, field},
};

const CLIENTS: usize = 400;

/// The default soft limit is 1024 descriptors, and all tests in this process share it.
pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).unwrap();
}

/// Returns a balancer with one worker, idle clients that have each had one reply, and the one
/// upstream connection that all their requests share.
async fn idle_clients() -> (Balancer, Vec<TcpStream>, TcpStream) {
    raise_descriptor_limit();
    let dir = TestDir::new();
    let balancer = dir.start(&mut dir.command("serve --workers 1")).await;
    let mock = MockBackend::register(&balancer, "p").await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    let mut clients = Vec::new();
    loop {
        server.send(OK).await;
        client.read_reply().await;
        clients.push(client);
        if clients.len() == CLIENTS {
            return (balancer, clients, server);
        }
        client = balancer.connect().await;
        client.send(GET).await;
        server.read_head().await;
    }
}

#[tokio::test]
async fn requests_from_400_connections_at_once_all_get_their_reply() {
    raise_descriptor_limit();
    let balancer = Balancer::with_pool("slow_start: off").await;
    for id in ["stub-1", "stub-2"] {
        balancer.ok("POST /api/stubs", "").await;
        balancer.wait_for_state(id, "healthy").await;
    }
    let clients = join_all((0..CLIENTS).map(|_| balancer.connect())).await;
    let three_requests = async |mut client: TcpStream| {
        for _ in 0..3 {
            client.send(GET).await;
            let (status, body) = client.read_reply().await;
            assert_eq!(status, 200, "{body}");
        }
    };
    join_all(clients.into_iter().map(three_requests)).await;
    let servers = balancer.servers().await;
    let total = |count| servers.iter().map(|server| server[count].as_u64().unwrap()).sum::<u64>();
    assert_eq!((total("requests"), total("failures")), (1200, 0));
}

#[tokio::test]
async fn an_idle_client_can_send_more_requests_whether_or_not_it_kept_its_buffers() {
    let (_balancer, mut clients, mut server) = idle_clients().await;
    let post = "POST /a HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\nhi";
    let (start, rest) = GET.split_at(20);
    // Each pair has the bytes that are pipelined behind a request, and the bytes that are sent
    // after its reply.
    let follow_ups = [("", GET), ("\r\n", GET), (start, rest), (GET, "")];
    for (client, (pipelined, later)) in clients.iter_mut().zip(follow_ups.iter().cycle()) {
        client.send(&format!("{post}{pipelined}")).await;
        assert!(server.read_until("\r\n\r\nhi").await.starts_with("POST /a "));
        server.send(OK).await;
        assert_eq!(client.read_reply().await, (200, "ok".into()));

        client.send(later).await;
        assert_eq!(field(&server.read_head().await, "host"), Some("shop.test"));
        server.send(OK).await;
        assert_eq!(client.read_reply().await, (200, "ok".into()));
    }
}

#[tokio::test]
async fn idle_clients_are_closed_at_a_stop_and_do_not_hold_it_up() {
    let (mut balancer, clients, _server) = idle_clients().await;
    balancer.signal(Signal::TERM);
    for mut client in clients {
        assert_eq!(client.read_rest().await, "");
    }
    assert!(balancer.exit().await.success());
    assert!(!balancer.dir.log().contains("cut off"), "it waited out the grace period");
}
