//! Both ends of a request by hand, for tests that care about bytes and their timing.

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{Balancer, soon};

pub const GET: &str = "GET / HTTP/1.1\r\nhost: shop.test\r\n\r\n";
pub const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

/// The first field of this name in a message's head.
pub fn field<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

pub trait Wire {
    async fn say(&mut self, text: &str);
    /// Reads up to and including `end`.
    async fn hear(&mut self, end: &str) -> String;
    /// Reads until the other side closes or resets.
    async fn hear_rest(&mut self) -> String;

    async fn hear_head(&mut self) -> String {
        self.hear("\r\n\r\n").await
    }

    /// The status and body of a reply that has a length.
    async fn hear_reply(&mut self) -> (u16, String);
}

impl<T: AsyncRead + AsyncWrite + Unpin> Wire for T {
    async fn hear_reply(&mut self) -> (u16, String) {
        let head = self.hear_head().await;
        let length = field(&head, "content-length").map_or(0, |length| length.parse().unwrap());
        let mut body = vec![0; length];
        soon(self.read_exact(&mut body)).await.unwrap();
        (head[9..12].parse().unwrap(), String::from_utf8(body).unwrap())
    }

    async fn say(&mut self, text: &str) {
        soon(self.write_all(text.as_bytes())).await.unwrap();
        soon(self.flush()).await.unwrap();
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
        balancer.add(id, listener.local_addr().unwrap()).await;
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

/// The same, with these settings on its pool.
pub async fn puppet_show_with(settings: &str) -> (Balancer, Puppet) {
    let balancer = Balancer::with_pool(settings).await;
    let puppet = Puppet::join(&balancer, "p").await;
    (balancer, puppet)
}
