//! UDP streams.

use std::net::SocketAddr;

use serde_json::json;
use tokio::{net::UdpSocket, task::JoinHandle};

use crate::support::{Balancer, TestDir, wait_until, with_timeout};

/// A UDP server that answers each datagram with its own letter, followed by the datagram.
pub struct EchoServer(JoinHandle<()>);

impl EchoServer {
    pub async fn register(balancer: &Balancer, letter: char, health: Option<&str>) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let url = format!("udp://{}", socket.local_addr().unwrap());
        let echo = Self(tokio::spawn(async move {
            let mut buffer = vec![letter as u8; 65_536];
            while let Ok((length, from)) = socket.recv_from(&mut buffer[1..]).await {
                socket.send_to(&buffer[..=length], from).await.unwrap();
            }
        }));
        balancer
            .register_healthy(json!({"id": letter, "pool": "dns", "url": url, "health": health}))
            .await;
        echo
    }

    async fn stop(self) {
        self.0.abort();
        self.0.await.unwrap_err();
    }
}

async fn start_with_stream(keys: &str) -> (Balancer, SocketAddr) {
    let yaml = format!("streams: [{{protocol: udp, listen: '127.0.0.1:0', pool: dns, {keys}}}]");
    let balancer = TestDir::new().serve(&yaml).await;
    let address = balancer.listener(0).await;
    (balancer, address)
}

pub async fn client(address: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.connect(address).await.unwrap();
    socket
}

/// Sends `payload` and checks the echo. Returns the letter of the server that answered.
pub async fn round_trip(client: &UdpSocket, payload: &[u8]) -> char {
    client.send(payload).await.unwrap();
    let mut reply = vec![0; 65_536];
    let length = with_timeout(client.recv(&mut reply)).await.unwrap();
    assert!(reply[1..length] == *payload);
    reply[0].into()
}

async fn stat(balancer: &Balancer, name: &str) -> u64 {
    balancer.ok("GET /api/stats", "").await[name].as_u64().unwrap()
}

#[tokio::test]
async fn a_flow_stays_with_its_server_through_a_reload_and_a_drain() {
    let (balancer, address) = start_with_stream("idle_timeout: 1h").await;
    let _servers = (
        EchoServer::register(&balancer, 'a', None).await,
        EchoServer::register(&balancer, 'b', None).await,
    );
    let (one, two) = (client(address).await, client(address).await);
    for size in [1, 0, 1400, 60_000] {
        assert_eq!(
            [round_trip(&one, &vec![7; size]).await, round_trip(&two, &vec![8; size]).await],
            ['a', 'b']
        );
        balancer.ok("POST /api/reload", "").await;
    }
    assert_eq!(balancer.ok("POST /api/servers/a/drain", "").await["in_flight"], 1);
    assert_eq!(
        [round_trip(&one, b"?").await, round_trip(&client(address).await, b"?").await],
        ['a', 'b']
    );
}

#[tokio::test]
async fn a_flow_leaves_a_server_that_is_removed_or_whose_lease_lapses() {
    let (balancer, address) = start_with_stream("idle_timeout: 1h").await;
    let mut servers = Vec::new();
    for letter in ['a', 'b', 'c'] {
        servers.push(EchoServer::register(&balancer, letter, None).await);
    }
    let one = client(address).await;
    assert_eq!(round_trip(&one, b"?").await, 'a');
    balancer.ok("DELETE /api/servers/a", "").await;
    let second = round_trip(&one, b"?").await;
    assert_ne!(second, 'a');

    let url = &balancer.server(&second.to_string()).await["url"];
    balancer.register(json!({"id": second, "pool": "dns", "url": url, "ttl": "50ms"})).await;
    balancer.wait_for_state(&second.to_string(), "evicted").await;
    assert!(!['a', second].contains(&round_trip(&one, b"?").await));
}

#[tokio::test]
async fn an_idle_flow_ends_and_its_client_is_balanced_anew() {
    let (balancer, address) = start_with_stream("idle_timeout: 2s").await;
    let _servers = (
        EchoServer::register(&balancer, 'a', None).await,
        EchoServer::register(&balancer, 'b', None).await,
    );
    let one = client(address).await;
    assert_eq!(round_trip(&one, b"?").await, 'a');
    wait_until("it has ended", async || stat(&balancer, "flows").await == 0).await;
    assert_eq!(
        (round_trip(&one, b"?").await, &balancer.server("a").await["in_flight"]),
        ('b', &json!(0))
    );
}

#[tokio::test]
async fn a_datagram_that_a_dead_server_refuses_goes_to_another() {
    let (balancer, address) = start_with_stream("").await;
    let (a, b) = (
        EchoServer::register(&balancer, 'a', Some("off")).await,
        EchoServer::register(&balancer, 'b', None).await,
    );
    let one = client(address).await;
    assert_eq!(round_trip(&one, b"first").await, 'a');
    a.stop().await;
    assert_eq!(round_trip(&one, b"second").await, 'b');
    assert_eq!(balancer.wait_for_state("a", "unhealthy").await["failures"], 0);
    b.stop().await;
    // This server gets no traffic, so its probes must detect the failure.
    balancer.wait_for_state("b", "unhealthy").await;
}

#[tokio::test]
async fn the_flow_table_is_bounded_and_evicts_only_quiet_flows() {
    let (balancer, address) = start_with_stream("max_flows: 3, idle_timeout: 1h").await;
    let _servers = (
        EchoServer::register(&balancer, 'a', None).await,
        EchoServer::register(&balancer, 'b', None).await,
    );
    let (busy, mut others) = (client(address).await, Vec::new());
    assert_eq!(round_trip(&busy, b"?").await, 'a');
    for _ in 0..50 {
        others.push(client(address).await);
        others.last().unwrap().send(b"?").await.unwrap();
    }
    let late = client(address).await;
    wait_until("a quiet flow has made room", async || {
        assert!(round_trip(&busy, b"?").await == 'a' && stat(&balancer, "flows").await <= 4);
        late.send(b"?").await.unwrap();
        late.try_recv(&mut [0; 2]).is_ok()
    })
    .await;
    assert!(stat(&balancer, "dropped_datagrams").await >= 48);
}

#[tokio::test]
async fn a_wildcard_listener_replies_from_the_address_that_the_client_used() {
    let balancer =
        TestDir::new().serve("streams: [{protocol: udp, listen: '0.0.0.0:0', pool: dns}]").await;
    let (_server, port) =
        (EchoServer::register(&balancer, 'a', None).await, balancer.listener(0).await.port());
    assert_eq!(round_trip(&client(([127, 0, 0, 7], port).into()).await, b"?").await, 'a');
}
