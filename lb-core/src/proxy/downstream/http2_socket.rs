//! The client's socket, as h2 sees it.

use std::{
    cell::Cell,
    io::{self, IoSlice},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{http2_frames::FrameScan, socket::ClientSocket};

/// h2 queues every frame that it can read before any stream's task runs. So the connection's task
/// yields after this many bytes, which bounds that queue.
const MAX_BYTES_PER_TURN: usize = 256 * 1024;

/// What the socket has read. The connection's task shares it.
pub(super) struct Input {
    pub frames: Cell<FrameScan>,
    /// The connection's task sets this to 0 each time that it runs.
    pub bytes_this_turn: Cell<usize>,
}

pub(super) struct Http2Socket {
    socket: ClientSocket,
    pub input: Rc<Input>,
}

impl Http2Socket {
    pub fn new(socket: ClientSocket) -> Self {
        let input = Input { frames: FrameScan::new().into(), bytes_this_turn: Cell::new(0) };
        Self { socket, input: input.into() }
    }
}

impl AsyncRead for Http2Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { socket, input } = self.get_mut();
        if input.bytes_this_turn.get() >= MAX_BYTES_PER_TURN {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let (start, mut frames) = (buffer.filled().len(), input.frames.get());
        ready!(Pin::new(socket).poll_read(context, buffer))?;
        let read = &buffer.filled()[start..];
        frames.feed(read);
        input.frames.set(frames);
        input.bytes_this_turn.update(|bytes| bytes + read.len());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Http2Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    /// The connection's task shuts the socket down, once the kernel has sent everything.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
