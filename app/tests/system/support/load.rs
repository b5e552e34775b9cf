//! Background traffic that runs during a test scenario. Any failed request fails the test.

use std::cell::Cell;

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    io::{AsyncReadExt, BufReader},
    net::TcpStream,
};

use super::{
    http1::{SocketExt, field},
    wait_until, with_timeout,
};

const KEEP_ALIVE_REQUEST: &str = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\nhi";
const CLOSE_REQUEST: &str = "GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n";

#[derive(Default)]
pub struct Load {
    pub answered: Cell<usize>,
    /// How often a keep-alive client got `connection: close`.
    pub closed: Cell<usize>,
    is_done: Cell<bool>,
}

impl Load {
    /// Runs `scenario` under load. Twelve clients use keep-alive, and four open a connection for
    /// each request. No client retries.
    pub async fn during(proxy: &str, scenario: impl AsyncFnOnce(&Self)) -> Self {
        let (load, address) = (Self::default(), proxy.trim_start_matches("http://"));
        let clients = (0..16)
            .map(|n| load.client(address, if n < 12 { KEEP_ALIVE_REQUEST } else { CLOSE_REQUEST }));
        let scenario = async {
            load.wait_for_progress().await;
            scenario(&load).await;
            load.wait_for_progress().await;
            load.is_done.set(true);
        };
        // `join_all` would always poll the first clients first. The last ones could then wait for
        // seconds, and a draining balancer would close their connections as idle.
        tokio::join!(FuturesUnordered::from_iter(clients).count(), scenario);
        load
    }

    pub async fn wait_for_progress(&self) {
        let so_far = self.answered.get();
        wait_until("more requests are answered", async || self.answered.get() > so_far + 100).await;
    }

    async fn client(&self, address: &str, request: &str) {
        let mut idle = None;
        while !self.is_done.get() {
            let mut stream = match idle.take() {
                Some(stream) => stream,
                None => BufReader::new(TcpStream::connect(address).await.unwrap()),
            };
            stream.send(request).await;
            let head = stream.read_head().await;
            assert!(head.starts_with("HTTP/1.1 200"), "{head}");
            let mut body = vec![0; field(&head, "content-length").unwrap().parse().unwrap()];
            with_timeout(stream.read_exact(&mut body)).await.unwrap();
            self.answered.update(|count| count + 1);
            match field(&head, "connection") {
                Some("close") => {
                    self.closed.update(|count| count + usize::from(request == KEEP_ALIVE_REQUEST))
                }
                _ => idle = Some(stream),
            }
        }
    }
}
