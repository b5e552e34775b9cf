//! A TCP socket, with TLS or without, whose small writes go out through the worker's [`WriteBatch`].
//!
//! A flush returns at once, because the batch sends the bytes before the worker next sleeps.
//! [`Socket::drain`] and a shutdown wait until the kernel has the bytes.

mod tls;
mod unsent;
mod write_batch;

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    rc::{Rc, Weak},
    task::{Context, Poll, Waker, ready},
};

use rustix::{io::Errno, net::SendFlags};
pub(crate) use tls::is_not_tls;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
    task::spawn_local,
};
use tokio_util::task::AbortOnDropHandle;
pub(crate) use write_batch::WriteBatch;

use super::descriptors::Descriptor;

/// Larger writes are not batched, because copying them would cost more than batching saves.
const MAX_BATCHED_BYTES: usize = 4096;

#[cfg(target_os = "linux")]
const SEND_FLAGS: SendFlags = SendFlags::NOSIGNAL;
/// Makes the kernel wait for the FIN, so that one packet carries both the bytes and the FIN.
#[cfg(target_os = "linux")]
const SEND_FLAGS_BEFORE_FIN: SendFlags = SEND_FLAGS.union(SendFlags::MORE);
#[cfg(not(target_os = "linux"))]
const SEND_FLAGS: SendFlags = SendFlags::empty();
#[cfg(not(target_os = "linux"))]
const SEND_FLAGS_BEFORE_FIN: SendFlags = SEND_FLAGS;

/// Clones share one socket, which closes when the last clone is dropped. Only one clone may write at
/// a time.
#[derive(Clone)]
pub(crate) struct Socket(Rc<Inner>);

struct Inner {
    stream: RefCell<TcpStream>,
    write_batch: Rc<WriteBatch>,
    /// Bytes that wait for the batch. While there are any, the socket is listed in the batch.
    pending: RefCell<Vec<u8>>,
    /// A task that sends what the kernel had no room for. Other writes wait until it ends.
    overflow: RefCell<Option<AbortOnDropHandle<()>>>,
    failure: Cell<Option<io::ErrorKind>>,
    session: RefCell<Option<Box<tls::Session>>>,
    /// Declared after `stream`, so that it returns to the budget only once the socket has closed.
    descriptor: Cell<Option<Descriptor>>,
}

/// Can read a socket's local address, but does not keep the socket open.
pub(crate) struct WeakSocket(Weak<Inner>);

impl WeakSocket {
    pub fn local_address(&self) -> Option<SocketAddr> {
        self.0.upgrade()?.stream.borrow().local_addr().ok()
    }
}

impl Socket {
    pub fn new(stream: TcpStream, write_batch: &Rc<WriteBatch>) -> Self {
        let (stream, write_batch) = (RefCell::new(stream), write_batch.clone());
        let (pending, overflow, failure, session, descriptor) = Default::default();
        Self(Rc::new(Inner {
            stream,
            write_batch,
            pending,
            overflow,
            failure,
            session,
            descriptor,
        }))
    }

    /// Keeps `descriptor` for as long as any clone of this socket exists.
    pub fn hold(&self, descriptor: Descriptor) {
        self.0.descriptor.set(Some(descriptor));
    }

    pub fn downgrade(&self) -> WeakSocket {
        WeakSocket(Rc::downgrade(&self.0))
    }

    /// Ready once a read would not have to wait.
    pub fn poll_read_ready(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut *self.0.session.borrow_mut() {
            Some(session) => self.poll_plaintext(session, context).map_ok(drop),
            None => self.0.stream.borrow().poll_read_ready(context),
        }
    }

    /// False if the peer has closed the connection or sent something. This makes a system call only
    /// if the runtime has seen the socket become readable.
    pub fn is_idle(&self) -> bool {
        match &mut *self.0.session.borrow_mut() {
            Some(session) => {
                self.poll_plaintext(session, &mut Context::from_waker(Waker::noop())).is_pending()
            }
            None => self
                .0
                .stream
                .borrow()
                .try_read(&mut [0])
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock),
        }
    }

    /// Makes the close a reset, which a peer cannot mistake for the end of the data.
    pub fn reset_at_close(&self) {
        let _ = self.0.stream.borrow().set_zero_linger();
    }

    /// Reads into the spare capacity of `bytes`, without waiting.
    pub fn read_now(&self, bytes: &mut Vec<u8>) -> io::Result<usize> {
        if let Some(session) = &mut *self.0.session.borrow_mut() {
            let start = bytes.len();
            bytes.resize(bytes.capacity(), 0);
            let mut spare = ReadBuf::new(&mut bytes[start..]);
            let polled =
                self.poll_decrypt(session, &mut Context::from_waker(Waker::noop()), &mut spare);
            let read = spare.filled().len();
            bytes.truncate(start + read);
            let Poll::Ready(outcome) = polled else { return Err(io::ErrorKind::WouldBlock.into()) };
            return outcome.map(|()| read);
        }
        let (stream, spare) = (self.0.stream.borrow(), bytes.capacity() - bytes.len());
        let read = stream.try_read_buf(bytes)?;
        if (1..spare).contains(&read) {
            // A short read means that the socket is empty. Clearing its readiness saves a system call.
            let _ = stream.try_io(Interest::READABLE, || Err::<(), _>(Errno::AGAIN.into()));
        }
        Ok(read)
    }

    /// Ready if the next read would fail or reach the end of the stream. While there are unread
    /// bytes this stays pending, and does not wake the task.
    pub fn poll_closed(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(session) = &mut *self.0.session.borrow_mut() {
            let has_more = ready!(self.poll_plaintext(session, context))?;
            return if has_more { Poll::Pending } else { Poll::Ready(Ok(())) };
        }
        match ready!(self.0.stream.borrow().poll_peek(context, &mut ReadBuf::new(&mut [0]))) {
            Ok(1..) => Poll::Pending,
            ended => Poll::Ready(ended.map(drop)),
        }
    }

    /// Whether the kernel has all that was written, and no write has failed.
    pub fn is_flushed(&self) -> bool {
        let Inner { pending, overflow, failure, .. } = &*self.0;
        pending.borrow().is_empty()
            && overflow.borrow().as_ref().is_none_or(AbortOnDropHandle::is_finished)
            && failure.get().is_none()
    }

    /// The kernel reports a reset only once. If a write got the error, a read sees an ordinary close.
    pub fn was_reset(&self) -> bool {
        self.0.failure.get() == Some(io::ErrorKind::ConnectionReset)
    }

    pub async fn drain(&self) -> io::Result<()> {
        poll_fn(|context| self.poll_drain(context)).await
    }

    pub fn poll_drain(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.send_pending(SEND_FLAGS);
        self.poll_writable(context)
    }

    fn poll_writable(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut overflow = self.0.overflow.borrow_mut();
        if let Some(task) = &mut *overflow {
            let _ = ready!(Pin::new(task).poll(context));
            *overflow = None;
        }
        Poll::Ready(self.0.failure.get().map_or(Ok(()), |kind| Err(kind.into())))
    }

    fn enqueue<T>(&self, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let mut pending = self.0.pending.borrow_mut();
        if pending.is_empty() {
            *pending = self.0.write_batch.add(self.clone());
        }
        write(&mut pending)
    }

    fn send_pending(&self, flags: SendFlags) {
        let mut bytes = self.0.pending.take();
        if bytes.is_empty() {
            return;
        }
        let sent = match rustix::net::send(&*self.0.stream.borrow(), &bytes, flags) {
            Ok(sent) => sent,
            Err(Errno::AGAIN | Errno::INTR) => 0,
            Err(error) => return self.0.failure.set(Some(error.kind())),
        };
        if sent < bytes.len() {
            let task = spawn_local(send_overflow(Rc::downgrade(&self.0), bytes.split_off(sent)));
            self.0.overflow.replace(Some(AbortOnDropHandle::new(task)));
        }
        self.0.write_batch.recycle(bytes);
    }
}

/// Holds the socket weakly, so that a peer which never reads cannot keep it open.
async fn send_overflow(socket: Weak<Inner>, bytes: Vec<u8>) {
    let mut rest = &bytes[..];
    poll_fn(|context| {
        while let Some(socket) = socket.upgrade().filter(|_| !rest.is_empty()) {
            match ready!(Pin::new(&mut *socket.stream.borrow_mut()).poll_write(context, rest)) {
                Ok(sent) => rest = &rest[sent..],
                Err(error) => {
                    socket.failure.set(Some(error.kind()));
                    break;
                }
            }
        }
        Poll::Ready(())
    })
    .await;
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match &mut *self.0.session.borrow_mut() {
            Some(session) => self.poll_decrypt(session, context, buffer),
            None => Pin::new(&mut *self.0.stream.borrow_mut()).poll_read(context, buffer),
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length = parts.iter().map(|part| part.len()).sum();
        if self.0.pending.borrow().len() + length > MAX_BATCHED_BYTES {
            self.send_pending(SEND_FLAGS);
        }
        ready!(self.poll_writable(context))?;
        if let Some(session) = &mut *self.0.session.borrow_mut() {
            return Poll::Ready(self.encrypt(session, parts));
        }
        if length > MAX_BATCHED_BYTES {
            let written = ready!(
                Pin::new(&mut *self.0.stream.borrow_mut()).poll_write_vectored(context, parts)
            );
            return Poll::Ready(
                written.inspect_err(|error| self.0.failure.set(Some(error.kind()))),
            );
        }
        self.enqueue(|pending| {
            pending.reserve(length);
            parts.iter().for_each(|part| pending.extend_from_slice(part));
        });
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Some(session) = &mut *self.0.session.borrow_mut() {
            ready!(self.poll_close_notify(session, context))?;
        }
        self.send_pending(SEND_FLAGS_BEFORE_FIN);
        ready!(self.poll_writable(context))?;
        Pin::new(&mut *self.0.stream.borrow_mut()).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests;
