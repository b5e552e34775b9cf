//! Raw HTTP/1 on sockets and a mock backend, for tests that check exact bytes and their timing.

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{Balancer, with_timeout};

pub const GET: &str = "GET / HTTP/1.1\r\nhost: shop.test\r\n\r\n";
pub const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

/// The value of the first header field with this name in a message's head.
pub fn field<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

pub trait SocketExt {
    async fn send(&mut self, text: &str);
    /// Reads up to and including `end`.
    async fn read_until(&mut self, end: &str) -> String;
    /// Reads until the other side closes or resets.
    async fn read_rest(&mut self) -> String;

    async fn read_head(&mut self) -> String {
        self.read_until("\r\n\r\n").await
    }

    /// Reads a reply that has a `content-length` or no body. Returns its status and body.
    async fn read_reply(&mut self) -> (u16, String);
}

impl<T: AsyncRead + AsyncWrite + Unpin> SocketExt for T {
    async fn read_reply(&mut self) -> (u16, String) {
        let head = self.read_head().await;
        let length = field(&head, "content-length").map_or(0, |length| length.parse().unwrap());
        let mut body = vec![0; length];
        with_timeout(self.read_exact(&mut body)).await.unwrap();
        (head[9..12].parse().unwrap(), String::from_utf8(body).unwrap())
    }

    async fn send(&mut self, text: &str) {
        with_timeout(self.write_all(text.as_bytes())).await.unwrap();
        with_timeout(self.flush()).await.unwrap();
    }

    async fn read_until(&mut self, end: &str) -> String {
        let mut received = String::new();
        while !received.ends_with(end) {
            let byte = with_timeout(self.read_u8()).await;
            received.push(byte.unwrap_or_else(|error| panic!("{error} after {received:?}")).into());
        }
        received
    }

    async fn read_rest(&mut self) -> String {
        let mut received = Vec::new();
        let _ = with_timeout(self.read_to_end(&mut received)).await;
        String::from_utf8(received).unwrap()
    }
}

/// A backend whose sockets the test reads and writes itself. Its probes are off, so every
/// connection that it accepts is for a request.
pub struct MockBackend(TcpListener);

impl MockBackend {
    pub async fn register(balancer: &Balancer, id: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        balancer.add(id, listener.local_addr().unwrap()).await;
        Self(listener)
    }

    pub async fn accept(&self) -> TcpStream {
        with_timeout(self.0.accept()).await.unwrap().0
    }

    /// Sends `request` to the balancer on a new connection. Returns the client's socket, the
    /// backend's socket, and the request head that the backend received.
    pub async fn receive(
        &self,
        balancer: &Balancer,
        request: &str,
    ) -> (TcpStream, TcpStream, String) {
        let mut client = balancer.connect().await;
        client.send(request).await;
        let mut server = self.accept().await;
        let head = server.read_head().await;
        (client, server, head)
    }
}

/// Starts a balancer whose only server is a mock with the id `p`.
pub async fn with_mock() -> (Balancer, MockBackend) {
    let balancer = Balancer::start().await;
    let mock = MockBackend::register(&balancer, "p").await;
    (balancer, mock)
}

/// Like [`with_mock`], with `settings` as the keys of the pool.
pub async fn with_mock_and_settings(settings: &str) -> (Balancer, MockBackend) {
    let balancer = Balancer::with_pool(settings).await;
    let mock = MockBackend::register(&balancer, "p").await;
    (balancer, mock)
}
