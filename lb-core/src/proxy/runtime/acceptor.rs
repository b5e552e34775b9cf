//! Accepts connections from a listening socket that all workers share.

use std::{
    io,
    net::SocketAddr,
    os::fd::{AsFd, OwnedFd},
};

use mio::net::TcpListener;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::{io::Interest, net::TcpStream};

const MAX_BACKLOG: usize = 4096;

pub(super) struct Acceptor {
    listener: TcpListener,
    /// The same socket, used only to wait for readiness. tokio's `TcpListener` cannot wait without
    /// also calling `accept`.
    readiness: TcpStream,
}

impl Acceptor {
    /// `socket` must be listening and non-blocking.
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let readiness = TcpStream::from_std(socket.as_fd().try_clone_to_owned()?.into())?;
        Ok(Self { listener: TcpListener::from_std(socket.into()), readiness })
    }

    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.readiness.async_io(Interest::READABLE, || accept_now(&self.listener)).await
    }

    /// Accepts the connections that are already waiting, and then closes the socket.
    pub fn into_backlog(self) -> impl Iterator<Item = (TcpStream, SocketAddr)> {
        std::iter::from_fn(move || accept_now(&self.listener).ok()).take(MAX_BACKLOG)
    }
}

fn accept_now(listener: &TcpListener) -> io::Result<(TcpStream, SocketAddr)> {
    // Linux's `accept` allocates a socket before it finds the backlog empty. `poll` costs far less.
    if poll(&mut [PollFd::new(listener, PollFlags::IN)], Some(&Timespec::default())) == Ok(0) {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    let (stream, peer) = listener.accept()?;
    Ok((TcpStream::from_std(stream.into())?, peer))
}
