//! Copies one direction of a TCP connection.

use std::{
    cell::RefCell,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{net::socket::Socket, proxy::shutdown::Shutdown};

thread_local! {
    /// All connections share this buffer. A connection holds bytes of its own only while its
    /// receiver has no room for them.
    static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; 128 * 1024].into());
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// The sender has closed its side, and the close has been passed on.
    Closed,
    /// The sender has reset the connection.
    Reset,
    /// A write to the receiver has failed.
    WriteFailed,
}

pub(super) struct HalfPipe<'a> {
    shutdown: &'a Shutdown,
    from: Socket,
    to: Socket,
    /// Bytes that were read, and that the receiver has had no room for.
    pending: Bytes,
    /// How the sender's side ended. This is passed on after `pending` has been written.
    read_end: Option<End>,
    pub end: Option<End>,
}

impl<'a> HalfPipe<'a> {
    pub fn new(from: &Socket, to: &Socket, shutdown: &'a Shutdown) -> Self {
        Self {
            shutdown,
            from: from.clone(),
            to: to.clone(),
            pending: Bytes::new(),
            read_end: None,
            end: None,
        }
    }

    /// Whether some of what was read has not been handed to the kernel.
    pub fn has_undelivered(&self) -> bool {
        !(self.pending.is_empty() && self.to.is_flushed())
    }

    /// Copies as much as it can without waiting, and returns the number of bytes.
    pub fn advance(&mut self, context: &mut Context<'_>, opposite: &Self) -> usize {
        let (mut copied, is_last) = (0, opposite.end == Some(End::Closed));
        if self.end.is_none()
            && let Poll::Ready(end) = self.poll(context, is_last, &mut copied)
        {
            self.end = Some(end.unwrap_or(End::WriteFailed));
        }
        copied
    }

    fn poll(
        &mut self,
        context: &mut Context<'_>,
        is_last: bool,
        copied: &mut usize,
    ) -> Poll<std::io::Result<End>> {
        let mut to = Pin::new(&mut self.to);
        loop {
            while !self.pending.is_empty() {
                let sent = ready!(to.as_mut().poll_write(context, &self.pending))?;
                self.pending.advance(sent);
                *copied += sent;
            }
            self.pending = Bytes::new();
            match self.read_end {
                // If the other direction has ended too, closing the socket will send the FIN.
                Some(End::Closed) if !is_last => {
                    return to.poll_shutdown(context).map_ok(|()| End::Closed);
                }
                Some(end) => return to.poll_drain(context).map_ok(|()| end),
                None => {}
            }
            ready!(BUFFER.with_borrow_mut(|buffer| {
                let mut buffer = ReadBuf::new(buffer);
                match (
                    ready!(Pin::new(&mut self.from).poll_read(context, &mut buffer)),
                    buffer.filled(),
                ) {
                    (Err(_), _) => self.read_end = Some(End::Reset),
                    (Ok(()), []) if self.from.was_reset() => self.read_end = Some(End::Reset),
                    (Ok(()), []) => self.read_end = Some(End::Closed),
                    (Ok(()), read) => {
                        let sent = match to.as_mut().poll_write(context, read)? {
                            Poll::Ready(sent) => sent,
                            Poll::Pending => 0,
                        };
                        (self.pending, *copied) =
                            (Bytes::copy_from_slice(&read[sent..]), *copied + sent);
                    }
                }
                Poll::Ready(std::io::Result::Ok(()))
            }))?;
        }
    }
}

impl Drop for HalfPipe<'_> {
    /// Resets the receiver if it has not got everything. It would take a normal close for the end of
    /// the sender's data.
    fn drop(&mut self) {
        let is_cut_short =
            self.end.is_none() && (self.shutdown.is_aborted() || self.has_undelivered());
        if is_cut_short || self.end == Some(End::Reset) {
            self.to.reset_at_close();
        }
    }
}
