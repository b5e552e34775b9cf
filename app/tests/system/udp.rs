//! UDP streams.

use std::net::SocketAddr;

use serde_json::json;
use tokio::{net::UdpSocket, task::JoinHandle};

use crate::support::{Balancer, Home, soon, until};

/// Answers each datagram with its letter, and then the datagram.
pub struct Echo(JoinHandle<()>);

impl Echo {
    pub async fn join(balancer: &Balancer, letter: char, health: Option<&str>) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let url = format!("udp://{}", socket.local_addr().unwrap());
        let echo = Self(tokio::spawn(async move {
            let mut buffer = vec![letter as u8; 65_536];
            while let Ok((length, from)) = socket.recv_from(&mut buffer[1..]).await {
                socket.send_to(&buffer[..=length], from).await.unwrap();
            }
        }));
        balancer.admit(json!({"id": letter, "pool": "dns", "url": url, "health": health})).await;
        echo
    }

    async fn stop(self) {
        self.0.abort();
        self.0.await.unwrap_err();
    }
}

async fn stream(keys: &str) -> (Balancer, SocketAddr) {
    let yaml = format!("streams: [{{protocol: udp, listen: '127.0.0.1:0', pool: dns, {keys}}}]");
    let balancer = Home::new().serve(&yaml).await;
    let at = balancer.listener(0).await;
    (balancer, at)
}

pub async fn client(at: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.connect(at).await.unwrap();
    socket
}

/// The letter of the server that answers.
pub async fn ask(client: &UdpSocket, question: &[u8]) -> char {
    client.send(question).await.unwrap();
    let mut reply = vec![0; 65_536];
    let length = soon(client.recv(&mut reply)).await.unwrap();
    assert!(reply[1..length] == *question);
    reply[0].into()
}

async fn stat(balancer: &Balancer, name: &str) -> u64 {
    balancer.ok("GET /api/stats", "").await[name].as_u64().unwrap()
}

#[tokio::test]
async fn a_flow_stays_with_its_server_through_a_reload_and_a_drain() {
    let (balancer, at) = stream("idle_timeout: 1h").await;
    let _servers = (Echo::join(&balancer, 'a', None).await, Echo::join(&balancer, 'b', None).await);
    let (one, two) = (client(at).await, client(at).await);
    for size in [1, 0, 1400, 60_000] {
        assert_eq!([ask(&one, &vec![7; size]).await, ask(&two, &vec![8; size]).await], ['a', 'b']);
        balancer.ok("POST /api/reload", "").await;
    }
    assert_eq!(balancer.ok("POST /api/servers/a/drain", "").await["in_flight"], 1);
    assert_eq!([ask(&one, b"?").await, ask(&client(at).await, b"?").await], ['a', 'b']);
}

#[tokio::test]
async fn a_flow_leaves_a_server_that_is_removed_or_whose_lease_lapses() {
    let (balancer, at) = stream("idle_timeout: 1h").await;
    let mut servers = Vec::new();
    for letter in ['a', 'b', 'c'] {
        servers.push(Echo::join(&balancer, letter, None).await);
    }
    let one = client(at).await;
    assert_eq!(ask(&one, b"?").await, 'a');
    balancer.ok("DELETE /api/servers/a", "").await;
    let second = ask(&one, b"?").await;
    assert_ne!(second, 'a');

    let url = &balancer.server(&second.to_string()).await["url"];
    balancer.register(json!({"id": second, "pool": "dns", "url": url, "ttl": "50ms"})).await;
    balancer.until_state(&second.to_string(), "evicted").await;
    assert!(!['a', second].contains(&ask(&one, b"?").await));
}

#[tokio::test]
async fn an_idle_flow_ends_and_its_client_is_balanced_anew() {
    let (balancer, at) = stream("idle_timeout: 2s").await;
    let _servers = (Echo::join(&balancer, 'a', None).await, Echo::join(&balancer, 'b', None).await);
    let one = client(at).await;
    assert_eq!(ask(&one, b"?").await, 'a');
    until("it has ended", async || stat(&balancer, "flows").await == 0).await;
    assert_eq!((ask(&one, b"?").await, &balancer.server("a").await["in_flight"]), ('b', &json!(0)));
}

#[tokio::test]
async fn a_datagram_that_a_dead_server_refuses_goes_to_another() {
    let (balancer, at) = stream("").await;
    let (a, b) =
        (Echo::join(&balancer, 'a', Some("off")).await, Echo::join(&balancer, 'b', None).await);
    let one = client(at).await;
    assert_eq!(ask(&one, b"first").await, 'a');
    a.stop().await;
    assert_eq!(ask(&one, b"second").await, 'b');
    assert_eq!(balancer.until_state("a", "unhealthy").await["failures"], 0);
    b.stop().await;
    // With no traffic, its probes find that out.
    balancer.until_state("b", "unhealthy").await;
}

#[tokio::test]
async fn the_table_is_bounded_and_makes_room_only_at_the_cost_of_a_quiet_flow() {
    let (balancer, at) = stream("max_flows: 3, idle_timeout: 1h").await;
    let _servers = (Echo::join(&balancer, 'a', None).await, Echo::join(&balancer, 'b', None).await);
    let (busy, mut others) = (client(at).await, Vec::new());
    assert_eq!(ask(&busy, b"?").await, 'a');
    for _ in 0..50 {
        others.push(client(at).await);
        others.last().unwrap().send(b"?").await.unwrap();
    }
    let late = client(at).await;
    until("a quiet flow has made room", async || {
        assert!(ask(&busy, b"?").await == 'a' && stat(&balancer, "flows").await <= 4);
        late.send(b"?").await.unwrap();
        late.try_recv(&mut [0; 2]).is_ok()
    })
    .await;
    assert!(stat(&balancer, "dropped_datagrams").await >= 48);
}

#[tokio::test]
async fn on_all_addresses_a_reply_comes_from_the_one_that_was_called() {
    let balancer =
        Home::new().serve("streams: [{protocol: udp, listen: '0.0.0.0:0', pool: dns}]").await;
    let (_server, port) =
        (Echo::join(&balancer, 'a', None).await, balancer.listener(0).await.port());
    assert_eq!(ask(&client(([127, 0, 0, 7], port).into()).await, b"?").await, 'a');
}
