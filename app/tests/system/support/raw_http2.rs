//! An HTTP/2 peer that writes and reads single frames, for tests that need exact bytes and timing.

use std::net::SocketAddr;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

use super::with_timeout;

pub const DATA: u8 = 0x0;
pub const HEADERS: u8 = 0x1;
pub const RST_STREAM: u8 = 0x3;
const SETTINGS: u8 = 0x4;
pub const PING: u8 = 0x6;
pub const GOAWAY: u8 = 0x7;
const WINDOW_UPDATE: u8 = 0x8;
pub const END_STREAM: u8 = 0x1;
const ACK: u8 = 0x1;
pub const END_HEADERS: u8 = 0x4;
/// The size of every window until the client changes it.
pub const DEFAULT_WINDOW: u32 = 65_535;

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// The head of `GET /`.
pub fn get(stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS | END_STREAM, stream, b"\x82\x86\x84\x01\x01a")
}

/// The head of `POST /`, which a body must follow.
pub fn post(stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS, stream, b"\x83\x86\x84\x01\x01a")
}

pub fn cancel(stream: u32) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &8_u32.to_be_bytes())
}

/// Connects with a small receive buffer, so that what is not read stays on the balancer's side.
pub async fn connect_with_small_buffer(address: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 * 1024).unwrap();
    socket.connect(address).await.unwrap()
}

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub payload: Vec<u8>,
}

pub struct RawHttp2(TcpStream);

impl RawHttp2 {
    /// Returns once the settings have been exchanged. `window` applies to the connection and to
    /// each stream.
    pub async fn connect(address: SocketAddr, window: u32) -> Self {
        let mut client = Self(connect_with_small_buffer(address).await);
        client.0.set_nodelay(true).unwrap();
        client.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await;
        client.send(&frame(SETTINGS, 0, 0, &[&[0, 4], &window.to_be_bytes()[..]].concat())).await;
        client.open_window(window - DEFAULT_WINDOW).await;
        client.ping().await.unwrap();
        client
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        with_timeout(self.0.write_all(bytes)).await.unwrap();
    }

    /// Enlarges the connection's window.
    pub async fn open_window(&mut self, bytes: u32) {
        if bytes > 0 {
            self.send(&frame(WINDOW_UPDATE, 0, 0, &bytes.to_be_bytes())).await;
        }
    }

    /// Reads one frame, and acknowledges it if the protocol asks for that.
    pub async fn next(&mut self) -> Frame {
        let mut header = [0; 9];
        with_timeout(self.0.read_exact(&mut header)).await.unwrap();
        let [a, b, c, kind, flags, ..] = header;
        let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
        with_timeout(self.0.read_exact(&mut payload)).await.unwrap();
        match (kind, flags) {
            (SETTINGS, 0) => self.send(&frame(SETTINGS, ACK, 0, &[])).await,
            (PING, 0) => self.send(&frame(PING, ACK, 0, &payload)).await,
            _ => {}
        }
        Frame { kind, flags, payload }
    }

    /// Waits until the balancer has read all that was sent. Fails with the code of a GOAWAY.
    pub async fn ping(&mut self) -> Result<(), u8> {
        self.send(&frame(PING, 0, 0, &[0; 8])).await;
        loop {
            match self.next().await {
                Frame { kind: PING, flags: ACK, .. } => return Ok(()),
                Frame { kind: GOAWAY, payload, .. } => return Err(payload[7]),
                _ => {}
            }
        }
    }

    /// Skips to the next DATA frame. A reset fails the test.
    pub async fn next_data(&mut self) -> Frame {
        loop {
            let frame = self.next().await;
            assert_ne!(frame.kind, RST_STREAM, "{frame:?}");
            if frame.kind == DATA {
                return frame;
            }
        }
    }

    /// Acts as the server on a connection that the balancer has opened.
    pub async fn accept(mut socket: TcpStream) -> Self {
        with_timeout(socket.read_exact(&mut [0; 24])).await.unwrap();
        let mut server = Self(socket);
        server.send(&frame(SETTINGS, 0, 0, &[])).await;
        server
    }

    pub async fn skip_to(&mut self, kind: u8) -> Frame {
        loop {
            let frame = self.next().await;
            if frame.kind == kind {
                return frame;
            }
        }
    }

    /// Answers nothing, and waits for the balancer to close the connection.
    pub async fn wait_for_close(mut self) {
        let _ = with_timeout(self.0.read_to_end(&mut Vec::new())).await;
    }
}
