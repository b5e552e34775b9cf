//! A worker's end of the listening socket.

use std::{io, net::SocketAddr, os::fd::AsFd};

use mio::net::TcpListener;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::{io::Interest, net::TcpStream};

const LONGEST_BACKLOG: usize = 4096;

pub(crate) struct Acceptor {
    listener: TcpListener,
    /// The same socket, for its readiness alone. tokio's listener gives that out only by accepting.
    readiness: TcpStream,
}

impl Acceptor {
    /// `listener` must not block.
    pub fn new(listener: std::net::TcpListener) -> io::Result<Self> {
        let readiness = TcpStream::from_std(listener.as_fd().try_clone_to_owned()?.into())?;
        Ok(Self { listener: TcpListener::from_std(listener), readiness })
    }

    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.readiness.async_io(Interest::READABLE, || accept_now(&self.listener)).await
    }

    /// Closes the door, after those who are waiting at it.
    pub fn into_backlog(self) -> impl Iterator<Item = (TcpStream, SocketAddr)> {
        std::iter::from_fn(move || accept_now(&self.listener).ok()).take(LONGEST_BACKLOG)
    }
}

fn accept_now(listener: &TcpListener) -> io::Result<(TcpStream, SocketAddr)> {
    // Linux makes a whole socket before it finds that no one is waiting. Asking first costs far less.
    if poll(&mut [PollFd::new(listener, PollFlags::IN)], Some(&Timespec::default())) == Ok(0) {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    let (stream, peer) = listener.accept()?;
    Ok((TcpStream::from_std(stream.into())?, peer))
}
