//! The lingering close, for a client that may still be sending (RFC 9112 §9.6).
//!
//! Closing a socket that has unread bytes resets the connection, and a reset can destroy the end of
//! a response before the client reads it. So the sending side is closed first, and whatever still
//! arrives is read and discarded.

use std::{future::poll_fn, io::Write, mem::MaybeUninit, pin::Pin, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    time::{Instant, timeout, timeout_at},
};

use crate::{
    net::socket::Socket,
    proxy::{error::ProxyError, pipeline::PLAIN_TEXT},
};

/// An HTTP/1 client that has been silent for this long is taken to have finished sending.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
const LINGER_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a client has to take the end of its last response, once the connection is to close.
pub(super) const SEND_TIMEOUT: Duration = Duration::from_secs(5 * 60);

/// Closes a connection whose client is likely to be still sending.
pub(super) async fn linger(stream: Socket) {
    shut_down(stream, Instant::now() + IDLE_TIMEOUT, IDLE_TIMEOUT).await;
}

/// Closes a connection once the kernel has sent all that was written, however slowly the client
/// reads. Unless the client closes first, it then waits until `earliest`, and until the client has
/// been silent for `silence`.
pub(super) async fn close(mut stream: Socket, mut earliest: Instant, silence: Duration) {
    if stream.has_unsent() {
        let writer = stream.clone();
        let discard_all = async {
            while discard(&mut stream).await {}
            std::future::pending().await
        };
        tokio::select! {
            _ = timeout(SEND_TIMEOUT, writer.wait_until_sent()) => {}
            () = discard_all => {}
        }
        earliest = Instant::now() + silence;
    }
    shut_down(stream, earliest, silence).await;
}

/// Closes an HTTP/1 connection that is between requests.
pub(super) async fn close_idle(stream: Socket) {
    close(stream, Instant::now(), IDLE_TIMEOUT).await;
}

/// Sends a TLS close_notify and a FIN, and then discards what arrives.
async fn shut_down(mut stream: Socket, mut until: Instant, silence: Duration) {
    let drain = async {
        let _ = stream.shutdown().await;
        while timeout_at(until, discard(&mut stream)).await == Ok(true) {
            until = Instant::now() + silence;
        }
    };
    let _ = timeout(LINGER_TIMEOUT, drain).await;
}

/// Reads once. Returns false if no more will come. It holds no buffer while it waits.
async fn discard(stream: &mut Socket) -> bool {
    poll_fn(|context| {
        let mut space = [MaybeUninit::uninit(); 16 * 1024];
        let mut buffer = ReadBuf::uninit(&mut space);
        let read = Pin::new(&mut *stream).poll_read(context, &mut buffer);
        read.map(|read| read.is_ok() && !buffer.filled().is_empty())
    })
    .await
}

/// Sends an HTTP/1.1 error to a client whose request has not been read, and closes the connection.
pub(in crate::proxy) async fn reject(mut stream: Socket, error: ProxyError) {
    if let Ok(Ok(())) = timeout(IDLE_TIMEOUT, stream.write_all(encode(error).as_bytes())).await {
        linger(stream).await;
    }
}

/// Like [`reject`], for when no descriptor can be spared for lingering. The client may get a reset
/// in place of the error.
pub(in crate::proxy) fn reject_at_once(stream: TcpStream, error: ProxyError) {
    let _ = stream.into_std().and_then(|mut stream| stream.write_all(encode(error).as_bytes()));
}

fn encode(error: ProxyError) -> String {
    let (status, body) = (error.status(), error.body());
    let retry_after = error.retry_after().map(|seconds| format!("retry-after: {seconds}\r\n"));
    format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\n{}content-type: {PLAIN_TEXT}\r\n\
         content-length: {}\r\n\r\n{body}",
        retry_after.unwrap_or_default(),
        body.len()
    )
}
