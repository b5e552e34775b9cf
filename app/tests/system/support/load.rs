//! Traffic that must not fail, for as long as a story lasts.

use std::cell::Cell;

use futures_util::future::join_all;
use tokio::{io::AsyncReadExt, net::TcpStream};

use super::{
    http1::{Wire, field},
    soon, until,
};

const KEPT: &str = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\nhi";
const SINGLE: &str = "GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n";

#[derive(Default)]
pub struct Load {
    pub answered: Cell<usize>,
    /// How often a client that wanted to keep its connection was told to close it.
    pub closed: Cell<usize>,
    is_over: Cell<bool>,
}

impl Load {
    /// Twelve clients keep their connections, and four open one for each request. None retries.
    pub async fn during(proxy: &str, story: impl AsyncFnOnce(&Self)) -> Self {
        let (load, address) = (Self::default(), proxy.trim_start_matches("http://"));
        let clients = (0..16).map(|n| load.client(address, if n < 12 { KEPT } else { SINGLE }));
        let story = async {
            load.goes_on().await;
            story(&load).await;
            load.goes_on().await;
            load.is_over.set(true);
        };
        tokio::join!(join_all(clients), story);
        load
    }

    pub async fn goes_on(&self) {
        let so_far = self.answered.get();
        until("more requests are answered", async || self.answered.get() > so_far + 100).await;
    }

    async fn client(&self, address: &str, request: &str) {
        let mut kept = None;
        while !self.is_over.get() {
            let mut stream = match kept.take() {
                Some(stream) => stream,
                None => TcpStream::connect(address).await.unwrap(),
            };
            stream.say(request).await;
            let head = stream.hear_head().await;
            assert!(head.starts_with("HTTP/1.1 200"), "{head}");
            let mut body = vec![0; field(&head, "content-length").unwrap().parse().unwrap()];
            soon(stream.read_exact(&mut body)).await.unwrap();
            self.answered.update(|count| count + 1);
            match field(&head, "connection") {
                Some("close") => self.closed.update(|count| count + usize::from(request == KEPT)),
                _ => kept = Some(stream),
            }
        }
    }
}
