//! The client's socket, as hyper and h2 see it.
//!
//! It counts bytes and records activity. For HTTP/1 it also fills three gaps in hyper: it watches
//! request heads, writes 1xx responses, and hides a half-close.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::http1_state::{HeaderLimit, Http1State};
use crate::{
    net::socket::Socket,
    proxy::{idle_timer::IdleTimer, telemetry::Telemetry},
};

/// hyper's default limit on the headers of a request.
const DEFAULT_MAX_HEADERS: usize = 100;
/// Most first requests fit in a read of this size.
const FIRST_READ_BYTES: usize = 4096;

pub(super) struct ClientSocket {
    pub stream: Socket,
    /// Bytes that have already been taken from `stream`. The next read returns them first.
    pub unread: Bytes,
    pub timer: Rc<IdleTimer>,
    /// `None` for HTTP/2, and after an upgrade.
    http1: Option<Rc<Http1State>>,
    telemetry: Rc<Telemetry>,
}

impl ClientSocket {
    pub fn new(stream: Socket, state: &Rc<Http1State>, telemetry: &Rc<Telemetry>) -> Self {
        let (timer, http1) = (state.timer.clone(), Some(state.clone()));
        Self { stream, unread: Bytes::new(), timer, http1, telemetry: telemetry.clone() }
    }

    /// For a connection that has turned out to be HTTP/2, or has switched protocols.
    pub fn without_http1(self) -> Self {
        Self { http1: None, ..self }
    }

    /// Appends what has arrived to `unread`, without waiting. Returns false if the client has gone.
    pub fn read_ahead(&mut self) -> bool {
        let mut bytes = Vec::with_capacity(FIRST_READ_BYTES);
        bytes.extend_from_slice(&self.unread);
        let read = self.stream.read_now(&mut bytes);
        self.telemetry.counters.bytes_received.add(bytes.len() - self.unread.len());
        self.unread = bytes.into();
        read.map_or_else(|error| error.kind() == io::ErrorKind::WouldBlock, |read| read > 0)
    }

    fn poll_send_interim(
        &mut self,
        context: &mut Context<'_>,
        is_mid_write: bool,
    ) -> Poll<io::Result<()>> {
        let Some(state) = &self.http1 else { return Poll::Ready(Ok(())) };
        state.is_mid_write.set(is_mid_write);
        let mut unsent = state.unsent_interim.borrow_mut();
        while !unsent.is_empty() {
            let written = ready!(Pin::new(&mut self.stream).poll_write(context, &unsent))?;
            *unsent = unsent.split_off(written);
            self.telemetry.counters.bytes_sent.add(written);
            self.timer.touch();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self
            .http1
            .as_ref()
            .is_some_and(|state| state.header_limit.get() == HeaderLimit::Exceeded)
        {
            return Poll::Pending;
        }
        let start = buffer.filled().len();
        if self.unread.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
            self.telemetry.counters.bytes_received.add(buffer.filled().len() - start);
        } else {
            let length = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread.copy_to_bytes(length));
            if self.unread.is_empty() {
                self.unread = Bytes::new();
            }
        }
        match (&buffer.filled()[start..], &self.http1) {
            // hyper would take the end of the stream for a disconnect, but the client may still be
            // waiting for its response. The connection's task polls again after the response.
            ([], Some(state)) if self.timer.is_active() => {
                state.is_half_closed.set(true);
                return Poll::Pending;
            }
            (read, Some(state)) if !self.timer.is_active() => {
                let mut head = state.head.get();
                // Blank lines begin no head, and so must not keep an idle connection open.
                if head.began.is_some() || !read.trim_ascii_start().is_empty() {
                    head.feed(read, self.timer.touch());
                }
                state.head.set(head);
                if head.lines > DEFAULT_MAX_HEADERS
                    && state.header_limit.get() == HeaderLimit::Default
                {
                    state.header_limit.set(HeaderLimit::Exceeded);
                    self.unread = [read, &self.unread].concat().into();
                    buffer.set_filled(start);
                    return Poll::Pending;
                }
            }
            _ => _ = self.timer.touch(),
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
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
        ready!(self.poll_send_interim(context, true))?;
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(context, parts));
        self.timer.touch();
        Poll::Ready(written.inspect(|&sent| self.telemetry.counters.bytes_sent.add(sent)))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only after it has written all that it has buffered.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_send_interim(context, false)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(state) = &self.http1 {
            if state.defers_shutdown.get() {
                return Poll::Ready(Ok(()));
            }
            state.is_mid_write.set(true);
        }
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
