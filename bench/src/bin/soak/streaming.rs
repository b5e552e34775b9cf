//! The server behind pool `live`. It serves WebSockets and streamed replies, which stubs cannot.

use std::time::Duration;

use bench::Result;
use futures_util::{SinkExt, StreamExt};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::{JoinHandle, JoinSet},
    time::sleep,
};

pub const WEBSOCKET_PATH: &str = "/live/socket";
pub const STREAM_PATH: &str = "/live/stream";
pub const EVENT: &str = "data: tick\n\n";
pub const EVENTS: usize = 40;
pub const EVENT_INTERVAL: Duration = Duration::from_millis(100);

/// Dropping the server closes all its connections at once, as a crash does.
pub struct StreamingServer {
    pub port: u16,
    task: JoinHandle<()>,
}

impl StreamingServer {
    pub async fn start() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let port = listener.local_addr()?.port();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(serve(stream));
            }
        });
        Ok(Self { port, task })
    }
}

impl Drop for StreamingServer {
    fn drop(&mut self) {
        self.task.abort();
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
    let head = "HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n";
    stream.write_all(head.as_bytes()).await.ok()?;
    for _ in 0..if asks_for(STREAM_PATH) { EVENTS } else { 0 } {
        stream.write_all(format!("{:x}\r\n{EVENT}\r\n", EVENT.len()).as_bytes()).await.ok()?;
        sleep(EVENT_INTERVAL).await;
    }
    stream.write_all(b"0\r\n\r\n").await.ok()
}
