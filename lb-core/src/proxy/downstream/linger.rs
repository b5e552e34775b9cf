//! The lingering close, for a client that may still be sending (RFC 9112 §9.6).
//!
//! Closing a socket that has unread bytes resets the connection, and a reset can destroy the error
//! response before the client reads it. So the sending side is closed first, and whatever still
//! arrives is read and discarded.

use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};

use crate::{
    net::socket::Socket,
    proxy::{error::ProxyError, pipeline::PLAIN_TEXT},
};

const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
const LINGER_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn linger(mut stream: Socket) {
    let drain = async {
        let _ = stream.shutdown().await;
        let mut dropped = vec![0; 16 * 1024];
        while let Ok(Ok(1..)) = timeout(IDLE_TIMEOUT, stream.read(&mut dropped)).await {}
    };
    let _ = timeout(LINGER_TIMEOUT, drain).await;
}

/// Sends an HTTP/1.1 error to a client whose request has not been read, and closes the connection.
pub(in crate::proxy) async fn reject(mut stream: Socket, error: ProxyError) {
    let (status, body) = (error.status(), error.body());
    let retry_after = error.retry_after().map(|seconds| format!("retry-after: {seconds}\r\n"));
    let response = format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\n{}content-type: {PLAIN_TEXT}\r\n\
         content-length: {}\r\n\r\n{body}",
        retry_after.unwrap_or_default(),
        body.len()
    );
    if let Ok(Ok(())) = timeout(IDLE_TIMEOUT, stream.write_all(response.as_bytes())).await {
        linger(stream).await;
    }
}
