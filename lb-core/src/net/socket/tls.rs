//! TLS inside a [`Socket`]. Encrypted records are batched like any other write.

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

/// The most bytes that are encrypted at once. This bounds what is buffered for a slow peer.
const MAX_ENCRYPTED_BYTES: usize = 96 * 1024;

thread_local! {
    /// Saves system calls: rustls by itself reads only 4 KiB at a time.
    static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; 80 * 1024].into());
}

pub(super) struct Session {
    tls: Connection,
    /// Bytes that were read from the socket, and that rustls has not taken yet.
    unread: Bytes,
    /// The latest bytes from the peer have given no plain text yet.
    is_mid_record: bool,
}

/// Whether a handshake failed because the peer does not speak TLS. The socket can still send plain
/// text then.
pub(crate) fn is_not_tls(error: &io::Error) -> bool {
    let failure = error.get_ref().and_then(|inner| inner.downcast_ref());
    matches!(failure, Some(Error::InvalidMessage(InvalidMessage::InvalidContentType)))
}

impl Socket {
    /// After a successful handshake, all reads and writes go through TLS.
    pub async fn tls_handshake(&self, mut tls: Connection) -> io::Result<()> {
        tls.set_buffer_limit(Some(MAX_ENCRYPTED_BYTES));
        let mut session = Box::new(Session { tls, unread: Bytes::new(), is_mid_record: false });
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
                // Send the TLS alert that tells the peer why.
                if self.0.overflow.borrow().is_none() && !is_not_tls(&error) {
                    self.enqueue_encrypted(&mut session);
                }
                Err(error)
            }
        }
    }

    /// Must not be called while the overflow task runs.
    fn enqueue_encrypted(&self, session: &mut Session) {
        while session.tls.wants_write() {
            // Writing to a vector cannot fail.
            let _ = self.enqueue(|pending| session.tls.write_tls(pending));
        }
    }

    /// Passes received bytes to rustls, and returns how many. 0 means the end of the stream.
    fn poll_feed(
        &self,
        session: &mut Session,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        let Session { tls, unread, is_mid_record } = session;
        let was_handshaking = tls.is_handshaking();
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
        let state = tls.process_new_packets().map_err(invalid_data)?;
        *is_mid_record = !was_handshaking && state.plaintext_bytes_to_read() == 0;
        Poll::Ready(Ok(fed))
    }

    /// Whether the peer has begun to send something that cannot be decrypted yet.
    pub fn is_mid_record(&self) -> bool {
        self.0.session.borrow().as_ref().is_some_and(|session| session.is_mid_record)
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
                // Many peers close without a close_notify, so that is not treated as an error.
                Err(_) => return Poll::Ready(Ok(false)),
            }
            // This reports an error that `poll_decrypt` has postponed.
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
            // Use only bytes that have already arrived. An error is postponed to the next read.
            has_more = length > 0
                || (!session.unread.is_empty()
                    && matches!(self.poll_feed(session, context), Poll::Ready(Ok(1..))));
        }
        Poll::Ready(Ok(()))
    }

    /// Must not be called while the overflow task runs. If `parts` are too large to batch, no bytes
    /// may be pending.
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

/// Writes straight to the socket, as much as the kernel has room for.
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
