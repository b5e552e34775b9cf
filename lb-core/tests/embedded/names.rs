//! A host name that gets a new address, on real sockets. Only the DNS look-up is mocked.

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use lb_core::{
    model::{Registration, ServerSpec, ServerState},
    net::Resolver,
};
use tokio::{sync::watch, time::timeout};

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
