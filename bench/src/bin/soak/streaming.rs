//! The server behind pool `live`. It serves WebSockets, streamed replies and downloads, and holds a
//! lease, which stubs cannot.

use std::time::Duration;

use bench::Result;
use futures_util::{SinkExt, StreamExt};
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::sleep,
};

use crate::{balancer::Balancer, download};

pub const LEASE: Duration = Duration::from_secs(3);
const RENEW_INTERVAL: Duration = Duration::from_millis(500);
pub const WEBSOCKET_PATH: &str = "/live/socket";
pub const STREAM_PATH: &str = "/live/stream";
pub const EVENT: &str = "data: tick\n\n";
pub const EVENTS: usize = 40;
pub const EVENT_INTERVAL: Duration = Duration::from_millis(100);

/// Dropping the server closes all its connections at once, as a crash does.
pub struct StreamingServer {
    _tasks: JoinSet<()>,
}

impl StreamingServer {
    pub async fn start(balancer: &Balancer, id: &str) -> Result<Self> {
        let (listener, mut tasks) = (TcpListener::bind("127.0.0.1:0").await?, JoinSet::new());
        let (port, ttl) = (listener.local_addr()?.port(), format!("{}s", LEASE.as_secs()));
        tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(serve(stream));
            }
        });
        let (client, url) =
            (balancer.client.clone(), format!("http://{}/register", balancer.admin));
        let body = json!({"id": id, "pool": "live", "port": port, "ttl": ttl});
        tasks.spawn(async move {
            loop {
                // If renewals keep failing, the server is evicted, and the audit reports that.
                let _ = client.post(&url).json(&body).send().await;
                sleep(RENEW_INTERVAL).await;
            }
        });
        Ok(Self { _tasks: tasks })
    }
}

/// Returns `None` if the client has disconnected.
async fn serve(mut stream: TcpStream) -> Option<()> {
    let mut start = [0; 32];
    stream.peek(&mut start).await.ok()?;
    let asks_for = |path: &str| start["GET ".len()..].starts_with(path.as_bytes());
    if asks_for(WEBSOCKET_PATH) {
        let mut socket = tokio_tungstenite::accept_async(stream).await.ok()?;
        loop {
            let message = socket.next().await?.ok()?;
            if message.is_binary() {
                socket.send(message).await.ok()?;
            }
        }
    }
    let mut head = BufReader::new(&mut stream).lines();
    while !head.next_line().await.ok()??.is_empty() {}
    if asks_for(download::PATH) {
        let length = download::CONTENT.len();
        let head =
            format!("HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n");
        stream.write_all(head.as_bytes()).await.ok()?;
        return stream.write_all(&download::CONTENT).await.ok();
    }
    let head = "HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n";
    stream.write_all(head.as_bytes()).await.ok()?;
    for _ in 0..if asks_for(STREAM_PATH) { EVENTS } else { 0 } {
        stream.write_all(format!("{:x}\r\n{EVENT}\r\n", EVENT.len()).as_bytes()).await.ok()?;
        sleep(EVENT_INTERVAL).await;
    }
    stream.write_all(b"0\r\n\r\n").await.ok()
}
