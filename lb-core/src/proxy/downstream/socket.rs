//! A client's socket as hyper sees it.

use std::{
    cell::{Cell, RefCell},
    io::{self, IoSlice},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Interim, head_scan::HeadScan};
use crate::{
    net::socket::Socket,
    proxy::{idle_timer::IdleTimer, pipeline::tunnel::Tunnel, runtime::worker::Worker},
};

/// The fields that hyper has room for unless told otherwise.
const USUAL_FIELDS: usize = 100;
/// The size of the first read, which most first requests fit in.
const OPENING: usize = 4096;

/// Given a higher limit on fields, hyper clears room for them all at every request. So a connection
/// gets that limit only once it shows that it needs it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HeaderLimit {
    Usual,
    /// The socket is holding a long head back, until hyper has been set up anew.
    Wanted,
    Large,
}

/// What an HTTP/1 connection's socket, its requests and its task share.
pub(crate) struct Http1State {
    pub timer: Rc<IdleTimer>,
    pub interim: Rc<Interim>,
    /// Left here by a request whose server has switched protocols.
    pub tunnel: RefCell<Option<Box<Tunnel>>>,
    /// The reply has no length, and its client knows no chunks.
    pub ends_by_closing: Cell<bool>,
    pub(super) head: Cell<HeadScan>,
    pub(super) room: Cell<HeaderLimit>,
    /// The client has closed its sending side during a request.
    pub(super) is_half_closed: Cell<bool>,
}

impl Http1State {
    pub(super) fn new() -> Rc<Self> {
        Rc::new(Self {
            timer: IdleTimer::new(),
            interim: Rc::default(),
            tunnel: RefCell::new(None),
            ends_by_closing: Cell::new(false),
            head: Cell::default(),
            room: Cell::new(HeaderLimit::Usual),
            is_half_closed: Cell::new(false),
        })
    }
}

pub(crate) struct ClientSocket {
    pub(super) stream: Socket,
    /// Already taken from the stream, and read first.
    pub(super) unread: Bytes,
    /// `None` once the connection is not, or no longer, HTTP/1.
    pub(super) line: Option<Rc<Http1State>>,
    pub(super) timer: Rc<IdleTimer>,
    pub(super) worker: Rc<Worker>,
}

impl ClientSocket {
    /// Adds what has arrived to `unread`. False if the client has gone.
    pub(super) fn read_ahead(&mut self) -> bool {
        let mut bytes = Vec::with_capacity(OPENING);
        bytes.extend_from_slice(&self.unread);
        let read = self.stream.read_now(&mut bytes);
        self.worker.counters.bytes_received.add(bytes.len() - self.unread.len());
        self.unread = bytes.into();
        read.map_or_else(|error| error.kind() == io::ErrorKind::WouldBlock, |read| read > 0)
    }

    fn poll_send_interim(
        &mut self,
        context: &mut Context<'_>,
        mid_write: bool,
    ) -> Poll<io::Result<()>> {
        let Some(Http1State { interim, .. }) = self.line.as_deref() else {
            return Poll::Ready(Ok(()));
        };
        interim.is_mid_write.set(mid_write);
        let mut unsent = interim.unsent.borrow_mut();
        while !unsent.is_empty() {
            let written = ready!(Pin::new(&mut self.stream).poll_write(context, &unsent))?;
            *unsent = unsent.split_off(written);
            self.worker.counters.bytes_sent.add(written);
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
        if self.line.as_ref().is_some_and(|line| line.room.get() == HeaderLimit::Wanted) {
            return Poll::Pending;
        }
        let start = buffer.filled().len();
        if self.unread.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
            self.worker.counters.bytes_received.add(buffer.filled().len() - start);
        } else {
            let length = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread.copy_to_bytes(length));
            if self.unread.is_empty() {
                self.unread = Bytes::new();
            }
        }
        match (&buffer.filled()[start..], &self.line) {
            // hyper would take this for a hang-up, but the client may be waiting for its reply.
            // The connection's task gives that a moment, and then polls again.
            ([], Some(line)) if self.timer.is_active() => {
                line.is_half_closed.set(true);
                return Poll::Pending;
            }
            (read, Some(line)) if !self.timer.is_active() => {
                let mut head = line.head.get();
                head.feed(read, self.timer.touch());
                line.head.set(head);
                if head.lines > USUAL_FIELDS && line.room.get() == HeaderLimit::Usual {
                    line.room.set(HeaderLimit::Wanted);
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
        Poll::Ready(written.inspect(|&sent| self.worker.counters.bytes_sent.add(sent)))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only when it has written all that it holds.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_send_interim(context, false)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.line.as_ref().inspect(|line| line.interim.is_mid_write.set(true));
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
