//! A host name that gets a new address, on real sockets. Only the name's look-up is the test's own.

#![cfg(test)]

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use lb_core::{
    config::Config, health, model::ServerState, net::Resolver, proxy::Proxy, registry::Registry,
    store::Store,
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::watch,
    time::timeout,
};

/// Returns the head's first line, or `None` at the end of the stream.
async fn read_head(stream: &mut BufReader<TcpStream>) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        stream.read_line(&mut head).await.ok().filter(|&read| read > 0)?;
    }
    head.lines().next().map(str::to_owned)
}

/// Answers with one letter, and never closes a connection.
async fn server(letter: char) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut stream = BufReader::new(stream);
                let reply = format!("HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n{letter}");
                while read_head(&mut stream).await.is_some() {
                    let _ = stream.write_all(reply.as_bytes()).await;
                }
            });
        }
    });
    address
}

/// Sends one request after another on one connection, until one is answered with `letter`.
async fn ask_until(client: &mut BufReader<TcpStream>, letter: char) -> usize {
    for sent in 1.. {
        client.write_all(b"GET / HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
        assert_eq!(read_head(client).await.unwrap(), "HTTP/1.1 200 OK");
        if char::from(client.read_u8().await.unwrap()) == letter {
            return sent;
        }
    }
    unreachable!()
}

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
    let config = Config::parse(b"pools: {default: {servers: [app.test]}}").unwrap();
    let registry = Registry::start(Store::in_memory().await.unwrap(), &config).await.unwrap();
    tokio::spawn(health::watch_servers(registry.clone(), resolver));
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let proxy = Proxy::start(listener, "2".parse().unwrap(), &config, &registry).unwrap();

    let story = async {
        let mut events = registry.subscribe();
        while registry.servers()[0].state != ServerState::Healthy {
            events.changed().await.unwrap();
        }
        let mut clients = Vec::new();
        for _ in 0..8 {
            let mut client = BufReader::new(TcpStream::connect(address).await.unwrap());
            assert_eq!(ask_until(&mut client, 'o').await, 1);
            clients.push(client);
        }

        // The old server stays up and its connections stay busy, so only the look-up can move them.
        *answer.lock().unwrap() = Some(new);
        let moving = clients.into_iter().map(|mut client| {
            tokio::spawn(async move {
                ask_until(&mut client, 'n').await;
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
            assert_eq!(ask_until(client, 'n').await, 1);
        }
    };
    timeout(Duration::from_secs(30), story).await.unwrap();
    proxy.stop().await;
    registry.stop().await;
}
