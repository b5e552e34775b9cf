//! Closing on a client that may still be sending (RFC 9112 §9.6).
//!
//! Closing a socket with unread bytes resets it, and a reset can cost the client the reply that says
//! why. So the sending side is closed first, and what still comes is read and dropped.

use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};

use crate::{net::socket::Socket, proxy::error::ProxyError};

const SILENCE: Duration = Duration::from_secs(2);
const LONGEST: Duration = Duration::from_secs(30);

pub(super) async fn linger(mut stream: Socket) {
    let drain = async {
        let _ = stream.shutdown().await;
        let mut dropped = vec![0; 16 * 1024];
        while let Ok(Ok(1..)) = timeout(SILENCE, stream.read(&mut dropped)).await {}
    };
    let _ = timeout(LONGEST, drain).await;
}

/// Answers a client whose request has not been read.
pub(crate) async fn reject(mut stream: Socket, refusal: ProxyError) {
    if let Ok(Ok(())) = timeout(SILENCE, stream.write_all(refusal.to_http1().as_bytes())).await {
        linger(stream).await;
    }
}
