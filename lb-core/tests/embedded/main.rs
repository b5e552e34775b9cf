//! The proxy as part of another program, on real sockets.

#![cfg(test)]

mod deprecated_names;
mod names;
mod own_strategy;
mod panics;

use std::net::SocketAddr;

use lb_core::{
    config::Config, health, model::ServerState, net::Resolver, proxy::Proxy, registry::Registry,
    store::Store,
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

type Client = BufReader<TcpStream>;

struct Balancer {
    registry: Registry,
    proxy: Proxy,
    address: SocketAddr,
}

impl Balancer {
    /// Returns once every server is healthy.
    async fn start(yaml: &str, resolver: Resolver) -> Self {
        let config = Config::parse(yaml.as_bytes()).unwrap();
        let registry = Registry::start(Store::in_memory().await.unwrap(), &config).await.unwrap();
        tokio::spawn(health::watch_servers(registry.clone(), resolver));
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let proxy = Proxy::start(listener, "2".parse().unwrap(), &config, &registry).unwrap();
        let mut events = registry.subscribe();
        while registry.servers().iter().any(|server| server.state != ServerState::Healthy) {
            events.changed().await.unwrap();
        }
        Self { registry, proxy, address }
    }

    async fn connect(&self) -> Client {
        BufReader::new(TcpStream::connect(self.address).await.unwrap())
    }

    async fn stop(self) {
        self.proxy.stop().await;
        self.registry.stop().await;
    }
}

/// Returns the head's first line, or `None` at the end of the stream.
async fn read_head(stream: &mut BufReader<TcpStream>) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        stream.read_line(&mut head).await.ok().filter(|&read| read > 0)?;
    }
    head.lines().next().map(str::to_owned)
}

/// Starts a server that answers with one letter, and never closes a connection.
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

/// Returns the letter of the server that answers. `fields` are complete header lines.
async fn send_request(client: &mut Client, fields: &str) -> char {
    let request = format!("GET / HTTP/1.1\r\nhost: a\r\n{fields}\r\n");
    client.write_all(request.as_bytes()).await.unwrap();
    assert_eq!(read_head(client).await.unwrap(), "HTTP/1.1 200 OK");
    client.read_u8().await.unwrap().into()
}
