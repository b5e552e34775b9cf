//! TLS on a wire. What rustls has encrypted goes the same way out as any other write.

use std::{
    cell::RefCell,
    future::poll_fn,
    io::{self, BufRead, IoSlice, Write},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use rustls::{Connection, Error, InvalidMessage};
use tokio::{
    io::{AsyncRead, ReadBuf},
    net::TcpStream,
};

use super::{MAX_BATCHED_BYTES, SEND_FLAGS, Socket};

/// The most that is encrypted at once, and so the most that waits here for a slow peer.
const MAX_ENCRYPTED_BYTES: usize = 96 * 1024;

thread_local! {
    /// rustls by itself reads 4 KiB at a time.
    static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; 80 * 1024].into());
}

pub(super) struct Session {
    tls: Connection,
    /// Taken from the socket, and not given to rustls yet.
    unread: Bytes,
}

/// Whether a handshake failed because the peer began with something else. The wire is plain then.
pub(crate) fn is_not_tls(error: &io::Error) -> bool {
    let failure = error.get_ref().and_then(|inner| inner.downcast_ref());
    matches!(failure, Some(Error::InvalidMessage(InvalidMessage::InvalidContentType)))
}

impl Socket {
    /// Shakes hands. From then on, all that is read or written is inside TLS.
    pub async fn tls_handshake(&self, mut tls: Connection) -> io::Result<()> {
        tls.set_buffer_limit(Some(MAX_ENCRYPTED_BYTES));
        let mut session = Box::new(Session { tls, unread: Bytes::new() });
        let handshake = poll_fn(|context| {
            loop {
                ready!(self.poll_writable(context))?;
                self.enqueue_encrypted(&mut session);
                if !session.tls.is_handshaking() {
                    return Poll::Ready(Ok(()));
                }
                if ready!(self.poll_feed(&mut session, context))? == 0 {
                    return Poll::Ready(Err(io::Error::other(
                        "it closed during the TLS handshake",
                    )));
                }
            }
        });
        match handshake.await {
            Ok(()) => {
                self.0.session.replace(Some(session));
                Ok(())
            }
            Err(error) => {
                // The alert that says why.
                if self.0.overflow.borrow().is_none() && !is_not_tls(&error) {
                    self.enqueue_encrypted(&mut session);
                }
                Err(error)
            }
        }
    }

    /// Only while nothing overflows.
    fn enqueue_encrypted(&self, session: &mut Session) {
        while session.tls.wants_write() {
            // Writing to a vector cannot fail.
            let _ = self.enqueue(|pending| session.tls.write_tls(pending));
        }
    }

    /// Gives rustls more of what has arrived, and says how much. 0 is the end of the stream.
    fn poll_feed(
        &self,
        session: &mut Session,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        let Session { tls, unread } = session;
        let fed = if unread.is_empty() {
            ready!(BUFFER.with_borrow_mut(|buffer| {
                let mut buffer = ReadBuf::new(buffer);
                ready!(Pin::new(&mut *self.0.stream.borrow_mut()).poll_read(context, &mut buffer))?;
                let mut rest = buffer.filled();
                let fed = tls.read_tls(&mut rest);
                *unread = Bytes::copy_from_slice(rest);
                Poll::Ready(fed)
            }))?
        } else {
            let fed = tls.read_tls(&mut &unread[..])?;
            unread.advance(fed);
            if unread.is_empty() {
                *unread = Bytes::new();
            }
            fed
        };
        tls.process_new_packets().map_err(invalid_data)?;
        Poll::Ready(Ok(fed))
    }

    /// Ready with true once there is something to read, and with false at the end of the stream.
    pub(super) fn poll_plaintext(
        &self,
        session: &mut Session,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<bool>> {
        loop {
            match session.tls.reader().into_first_chunk() {
                Ok(chunk) => return Poll::Ready(Ok(!chunk.is_empty())),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // Many peers close without ending their TLS first, so this is no error.
                Err(_) => return Poll::Ready(Ok(false)),
            }
            // It repeats a failure that has been held back.
            session.tls.process_new_packets().map_err(invalid_data)?;
            ready!(self.poll_feed(session, context))?;
        }
    }

    pub(super) fn poll_decrypt(
        &self,
        session: &mut Session,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut has_more = ready!(self.poll_plaintext(session, context))?;
        while has_more && buffer.remaining() > 0 {
            let mut reader = session.tls.reader();
            let chunk = reader.fill_buf().unwrap_or_default();
            let length = chunk.len().min(buffer.remaining());
            buffer.put_slice(&chunk[..length]);
            reader.consume(length);
            // Only what is here already. A failure waits for the next read.
            has_more = length > 0
                || (!session.unread.is_empty()
                    && matches!(self.poll_feed(session, context), Poll::Ready(Ok(1..))));
        }
        Poll::Ready(Ok(()))
    }

    /// Only while nothing overflows, and with nothing posted unless `parts` are small.
    pub(super) fn encrypt(
        &self,
        session: &mut Session,
        parts: &[IoSlice<'_>],
    ) -> io::Result<usize> {
        let taken = session.tls.writer().write_vectored(parts)?;
        while taken > MAX_BATCHED_BYTES
            && session.tls.wants_write()
            && session.tls.write_tls(&mut DirectWriter(&self.0.stream.borrow())).is_ok()
        {}
        self.enqueue_encrypted(session);
        Ok(taken)
    }

    pub(super) fn poll_close_notify(
        &self,
        session: &mut Session,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        if self.0.pending.borrow().len() > MAX_BATCHED_BYTES {
            self.send_pending(SEND_FLAGS);
        }
        ready!(self.poll_writable(context))?;
        session.tls.send_close_notify();
        self.enqueue_encrypted(session);
        Poll::Ready(Ok(()))
    }
}

fn invalid_data(error: Error) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

/// Writes what the kernel has room for.
struct DirectWriter<'a>(&'a TcpStream);

impl Write for DirectWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.try_write_vectored(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
