//! Both ends of a request by hand, for tests that care about bytes and their timing.

use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{Balancer, soon};

pub const GET: &str = "GET / HTTP/1.1\r\nhost: shop.test\r\n\r\n";
pub const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

pub trait Wire {
    async fn say(&mut self, text: &str);
    /// Reads up to and including `end`.
    async fn hear(&mut self, end: &str) -> String;
    /// Reads until the other side closes or resets.
    async fn hear_rest(&mut self) -> String;

    async fn hear_head(&mut self) -> String {
        self.hear("\r\n\r\n").await
    }
}

impl Wire for TcpStream {
    async fn say(&mut self, text: &str) {
        soon(self.write_all(text.as_bytes())).await.unwrap();
    }

    async fn hear(&mut self, end: &str) -> String {
        let mut heard = String::new();
        while !heard.ends_with(end) {
            let byte = soon(self.read_u8()).await;
            heard.push(byte.unwrap_or_else(|error| panic!("{error} after {heard:?}")).into());
        }
        heard
    }

    async fn hear_rest(&mut self) -> String {
        let mut heard = Vec::new();
        let _ = soon(self.read_to_end(&mut heard)).await;
        String::from_utf8(heard).unwrap()
    }
}

/// A server that the test itself plays. It is not probed, so each connection is a request's.
pub struct Puppet(TcpListener);

impl Puppet {
    pub async fn join(balancer: &Balancer, id: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        balancer
            .admit(json!({"id": id, "url": listener.local_addr().unwrap(), "health": "off"}))
            .await;
        Self(listener)
    }

    pub async fn accept(&self) -> TcpStream {
        soon(self.0.accept()).await.unwrap().0
    }

    /// Sends `request` on a new connection. Returns the client's end, the server's end, and the
    /// head that arrived there.
    pub async fn receive(
        &self,
        balancer: &Balancer,
        request: &str,
    ) -> (TcpStream, TcpStream, String) {
        let mut client = balancer.connect().await;
        client.say(request).await;
        let mut server = self.accept().await;
        let head = server.hear_head().await;
        (client, server, head)
    }
}

/// A balancer whose only server, `p`, is a puppet.
pub async fn puppet_show() -> (Balancer, Puppet) {
    let balancer = Balancer::start().await;
    let puppet = Puppet::join(&balancer, "p").await;
    (balancer, puppet)
}
