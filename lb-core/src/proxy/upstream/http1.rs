//! An HTTP/1.1 connection to a server.

use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use hyper::client::conn::http1::SendRequest;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    task::{AbortHandle, spawn_local},
};

use crate::{net, proxy::upload::RequestBody, registry::Backend};

/// Dropping it closes it, even while a write to the server is stuck.
pub(super) struct Connection {
    pub sender: SendRequest<RequestBody>,
    pub address: SocketAddr,
    task: AbortHandle,
}

impl Connection {
    pub async fn open(backend: &Backend, within: Duration) -> io::Result<Self> {
        let (stream, address) = net::connect(backend, within).await?;
        let handshake = net::http1_client().handshake(TokioIo::new(ReadsToTheEnd(stream)));
        let (sender, connection) = handshake.await.map_err(io::Error::other)?;
        Ok(Self { sender, address, task: spawn_local(connection.with_upgrades()).abort_handle() })
    }

    pub fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A server may answer 413 and close while the body is still coming. hyper would give up at the
/// failed write and lose that reply. So a failed write just never finishes, and the outcome is left
/// to the reading side, which gets the reply or the end of the stream at once.
struct ReadsToTheEnd(TcpStream);

impl AsyncRead for ReadsToTheEnd {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for ReadsToTheEnd {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match Pin::new(&mut self.0).poll_write_vectored(context, parts) {
            Poll::Ready(Err(_)) => Poll::Pending,
            written => written,
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

/// The bare socket of an upgraded connection, and what was read from it ahead of time.
pub(in crate::proxy) fn bare(
    upgraded: hyper::upgrade::Upgraded,
) -> Option<(TcpStream, bytes::Bytes)> {
    let parts = upgraded.downcast::<TokioIo<ReadsToTheEnd>>().ok()?;
    Some((parts.io.into_inner().0, parts.read_buf))
}
