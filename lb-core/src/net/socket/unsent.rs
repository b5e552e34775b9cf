//! Finds out whether the kernel has sent all that was written to a [`Socket`].
//!
//! The kernel may hold megabytes for a slow peer. It goes on sending them after a close, but discards
//! them if anything more arrives from that peer.

use std::{
    future::poll_fn,
    io,
    task::{Poll, ready},
};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::{io::Interest, net::TcpStream};

use super::{SEND_FLAGS, Socket};

impl Socket {
    /// From now on, the socket is writable only while the kernel holds no unsent bytes. Only Linux
    /// can do this. Elsewhere, bytes count as sent once the kernel has room for more.
    pub fn limit_unsent(&self) {
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&*self.0.stream.borrow()).set_tcp_notsent_lowat(1);
    }

    /// This implies [`Self::limit_unsent`]. It cannot tell once the socket has been shut down.
    pub fn has_unsent(&self) -> bool {
        self.send_pending(SEND_FLAGS);
        self.limit_unsent();
        !self.is_flushed() || check_writable(&self.0.stream.borrow()).is_err()
    }

    /// Returns once [`Self::has_unsent`] is false, or the connection has failed.
    pub async fn wait_until_sent(&self) -> io::Result<()> {
        self.limit_unsent();
        self.drain().await?;
        poll_fn(|context| {
            let stream = self.0.stream.borrow();
            loop {
                ready!(stream.poll_write_ready(context))?;
                if stream.try_io(Interest::WRITABLE, || check_writable(&stream)).is_ok() {
                    return Poll::Ready(Ok(()));
                }
            }
        })
        .await
    }
}

/// Asks the kernel, because the runtime only remembers that the socket was writable once.
fn check_writable(stream: &TcpStream) -> io::Result<()> {
    match poll(&mut [PollFd::new(stream, PollFlags::OUT)], Some(&Timespec::default())) {
        Ok(0) => Err(io::ErrorKind::WouldBlock.into()),
        _ => Ok(()),
    }
}
