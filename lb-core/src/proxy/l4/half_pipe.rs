//! One direction of a TCP stream.

use std::{
    cell::RefCell,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::socket::Socket;

thread_local! {
    /// Shared, so a connection holds bytes only while its receiver has no room for them.
    static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; 128 * 1024].into());
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// The sender has closed its side, and the receiver has been told.
    Closed,
    /// The sender has reset the connection.
    Reset,
    /// The receiver takes no more.
    Refused,
}

pub(super) struct HalfPipe {
    from: Socket,
    to: Socket,
    waiting: Bytes,
    /// What has been read of the end, which is passed on after `waiting`.
    ending: Option<End>,
    pub end: Option<End>,
}

impl HalfPipe {
    pub fn new(from: &Socket, to: &Socket) -> Self {
        Self { from: from.clone(), to: to.clone(), waiting: Bytes::new(), ending: None, end: None }
    }

    /// Moves all that it can, and returns how many bytes that was.
    pub fn advance(&mut self, context: &mut Context<'_>, opposite: &Self) -> usize {
        let (mut moved, is_last) = (0, opposite.end == Some(End::Closed));
        if self.end.is_none()
            && let Poll::Ready(end) = self.poll(context, is_last, &mut moved)
        {
            self.end = Some(end.unwrap_or(End::Refused));
        }
        moved
    }

    fn poll(
        &mut self,
        context: &mut Context<'_>,
        is_last: bool,
        moved: &mut usize,
    ) -> Poll<std::io::Result<End>> {
        let mut to = Pin::new(&mut self.to);
        loop {
            while !self.waiting.is_empty() {
                let sent = ready!(to.as_mut().poll_write(context, &self.waiting))?;
                self.waiting.advance(sent);
                *moved += sent;
            }
            self.waiting = Bytes::new();
            match self.ending {
                // After the last lane the socket is closed, which says the same.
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
                    (Err(_), _) => self.ending = Some(End::Reset),
                    (Ok(()), []) if self.from.was_reset() => self.ending = Some(End::Reset),
                    (Ok(()), []) => self.ending = Some(End::Closed),
                    (Ok(()), read) => {
                        let sent = match to.as_mut().poll_write(context, read)? {
                            Poll::Ready(sent) => sent,
                            Poll::Pending => 0,
                        };
                        (self.waiting, *moved) =
                            (Bytes::copy_from_slice(&read[sent..]), *moved + sent);
                    }
                }
                Poll::Ready(std::io::Result::Ok(()))
            }))?;
        }
    }
}

impl Drop for HalfPipe {
    /// An ordinary close would pass for the end of what the sender had to say.
    fn drop(&mut self) {
        let is_cut_short = self.end.is_none() && !(self.waiting.is_empty() && self.to.is_flushed());
        if is_cut_short || self.end == Some(End::Reset) {
            let _ = self.to.with_stream(|socket| socket.set_zero_linger());
        }
    }
}
