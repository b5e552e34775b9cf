//! More clients than a worker keeps buffers for.

use futures_util::future::join_all;
use rustix::process::{Resource, Signal, getrlimit, setrlimit};
use tokio::net::TcpStream;

use crate::support::{
    Balancer, Home,
    http1::{GET, OK, Puppet, Wire, field},
};

const CROWD: usize = 400;

/// The usual soft limit is 1024, and all tests share it.
fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).unwrap();
}

/// A balancer with one worker, and its clients that have each had a reply. Their requests share the
/// one connection that is returned.
async fn idle_crowd() -> (Balancer, Vec<TcpStream>, TcpStream) {
    raise_descriptor_limit();
    let home = Home::new();
    let balancer = home.start(&mut home.command("serve --workers 1")).await;
    let puppet = Puppet::join(&balancer, "p").await;
    let (mut client, mut server, _) = puppet.receive(&balancer, GET).await;
    let mut clients = Vec::new();
    loop {
        server.say(OK).await;
        client.hear_reply().await;
        clients.push(client);
        if clients.len() == CROWD {
            return (balancer, clients, server);
        }
        client = balancer.connect().await;
        client.say(GET).await;
        server.hear_head().await;
    }
}

#[tokio::test]
async fn requests_from_400_connections_at_once_all_get_their_reply() {
    raise_descriptor_limit();
    let balancer = Balancer::with_pool("slow_start: off").await;
    for id in ["stub-1", "stub-2"] {
        balancer.ok("POST /api/stubs", "").await;
        balancer.until_state(id, "healthy").await;
    }
    let clients = join_all((0..CROWD).map(|_| balancer.connect())).await;
    let three_requests = async |mut client: TcpStream| {
        for _ in 0..3 {
            client.say(GET).await;
            let (status, body) = client.hear_reply().await;
            assert_eq!(status, 200, "{body}");
        }
    };
    join_all(clients.into_iter().map(three_requests)).await;
    let servers = balancer.servers().await;
    let total = |count| servers.iter().map(|server| server[count].as_u64().unwrap()).sum::<u64>();
    assert_eq!((total("requests"), total("failures")), (1200, 0));
}

#[tokio::test]
async fn an_idle_client_may_go_on_in_any_way_whether_or_not_it_kept_its_buffers() {
    let (_balancer, mut clients, mut server) = idle_crowd().await;
    let post = "POST /a HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\nhi";
    let (start, rest) = GET.split_at(20);
    // What comes behind a request, and what follows once that has been answered.
    let sequels = [("", GET), ("\r\n", GET), (start, rest), (GET, "")];
    for (client, (behind, later)) in clients.iter_mut().zip(sequels.iter().cycle()) {
        client.say(&format!("{post}{behind}")).await;
        assert!(server.hear("\r\n\r\nhi").await.starts_with("POST /a "));
        server.say(OK).await;
        assert_eq!(client.hear_reply().await, (200, "ok".into()));

        client.say(later).await;
        assert_eq!(field(&server.hear_head().await, "host"), Some("shop.test"));
        server.say(OK).await;
        assert_eq!(client.hear_reply().await, (200, "ok".into()));
    }
}

#[tokio::test]
async fn idle_clients_are_closed_at_a_stop_and_do_not_hold_it_up() {
    let (mut balancer, clients, _server) = idle_crowd().await;
    balancer.signal(Signal::TERM);
    for mut client in clients {
        assert_eq!(client.hear_rest().await, "");
    }
    assert!(balancer.exit().await.success());
    assert!(!balancer.home.log().contains("cut off"), "it waited out the grace period");
}
