//! Host names that get a new address or have several, on real sockets. Only the DNS look-up is mocked.

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::join_all;
use lb_core::{
    model::{Registration, ServerSpec, ServerState},
    net::Resolver,
};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::watch,
    time::timeout,
};

use crate::{Balancer, send_request, server};

#[tokio::test]
async fn traffic_follows_a_name_under_load_and_outlasts_a_resolver_outage() {
    let (old, new) = (server('o').await, server('n').await);
    let answer = Arc::new(Mutex::new(Some(old)));
    let (looked_up, mut look_ups) = watch::channel(0);
    let resolver = Resolver::new(Duration::from_millis(20), {
        let answer = answer.clone();
        move |_| {
            looked_up.send_modify(|count| *count += 1);
            let found = answer.lock().unwrap().map(|address| vec![address]);
            Box::pin(async { found.ok_or_else(|| io::Error::other("no resolver")) })
        }
    });
    let scenario = async {
        let balancer = Balancer::start("pools: {default: {servers: [app.test]}}", resolver).await;
        let mut clients = Vec::new();
        for _ in 0..8 {
            let mut client = balancer.connect().await;
            assert_eq!(send_request(&mut client, "").await, 'o');
            clients.push(client);
        }

        // The old server stays up and its connections stay busy, so only the look-up can move them.
        *answer.lock().unwrap() = Some(new);
        let moving = clients.into_iter().map(|mut client| {
            tokio::spawn(async move {
                while send_request(&mut client, "").await != 'n' {}
                client
            })
        });
        let mut moved = Vec::new();
        for client in moving.collect::<Vec<_>>() {
            moved.push(client.await.unwrap());
        }

        *answer.lock().unwrap() = None;
        let so_far = *look_ups.borrow();
        look_ups.wait_for(|&count| count >= so_far + 3).await.unwrap();
        for client in &mut moved {
            assert_eq!(send_request(client, "").await, 'n');
        }
        balancer.stop().await;
    };
    timeout(Duration::from_secs(30), scenario).await.unwrap();
}

#[tokio::test]
async fn a_registered_name_that_later_resolves_to_a_denied_address_is_not_followed() {
    let denied = std::net::TcpListener::bind("127.0.0.2:0").unwrap();
    denied.set_nonblocking(true).unwrap();
    let answer = Arc::new(Mutex::new(server('a').await));
    let resolver = Resolver::new(Duration::from_millis(20), {
        let answer = answer.clone();
        move |_| Box::pin(std::future::ready(Ok(vec![*answer.lock().unwrap()])))
    });
    let scenario = async {
        let balancer = Balancer::start("register: {allow: 127.0.0.1}", resolver).await;
        let (registry, mut events) = (&balancer.registry, balancer.registry.subscribe());
        let spec = ServerSpec::new("app.test".parse().unwrap());
        registry.register(Registration { id: None, spec }).await.unwrap();
        let mut until = async |state| {
            while registry.servers()[0].state != state {
                events.changed().await.unwrap();
            }
        };
        until(ServerState::Healthy).await;
        assert_eq!(send_request(&mut balancer.connect().await, "").await, 'a');

        *answer.lock().unwrap() = denied.local_addr().unwrap();
        until(ServerState::Unhealthy).await;
        assert!(registry.servers()[0].reason.contains("127.0.0.2 is not in `register.allow`"));
        assert!(denied.accept().is_err(), "it was connected to");
        balancer.stop().await;
    };
    timeout(Duration::from_secs(30), scenario).await.unwrap();
}

/// A listener whose backlog is full, so that the kernel drops a connection's SYN.
async fn full_listener() -> (TcpListener, TcpStream) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(0).unwrap();
    let queued = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    (listener, queued)
}

#[tokio::test]
async fn a_slow_connect_gets_the_whole_timeout_when_a_name_has_many_addresses() {
    let listeners = join_all([(); 8].map(|()| full_listener())).await;
    let addresses = Vec::from_iter(listeners.iter().map(|(it, _)| it.local_addr().unwrap()));
    // In this table, a socket whose SYN has had no answer has the state 02.
    let is_connecting = format!("0100007F:{:04X} 02", addresses[0].port());
    let resolver = Resolver::new(Duration::from_secs(60), move |_| {
        Box::pin(std::future::ready(Ok(addresses.clone())))
    });
    // The SYN is sent again after a second, which is more than an eighth of the timeout.
    let yaml = "pools: {default: {servers: [app.test], health: {type: tcp, timeout: 6s}}}";
    let make_room = async {
        while !std::fs::read_to_string("/proc/net/tcp").unwrap().contains(&is_connecting) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        listeners[0].0.accept().await.unwrap()
    };
    let started = async { tokio::join!(Balancer::start(yaml, resolver), make_room).0 };
    let balancer = timeout(Duration::from_secs(30), started).await.unwrap();
    let runs = balancer.registry.backends()[0].probes();
    assert_eq!(runs.last().unwrap().failure, None, "the first probe failed");
    balancer.stop().await;
}
