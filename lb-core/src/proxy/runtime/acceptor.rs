//! Accepts connections from a listening socket that all workers share.

use std::{
    io,
    net::SocketAddr,
    os::fd::{AsFd, OwnedFd},
};

use mio::net::TcpListener;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::{io::Interest, net::TcpStream};

use crate::{metrics::Permit, net::descriptors::BUDGET};

pub(super) struct Acceptor {
    listener: TcpListener,
    /// The same socket, used only to wait for readiness. tokio's `TcpListener` cannot wait without
    /// also calling `accept`.
    readiness: TcpStream,
    _descriptors: Vec<Permit>,
}

impl Acceptor {
    /// `socket` must be listening and non-blocking.
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let readiness = TcpStream::from_std(socket.as_fd().try_clone_to_owned()?.into())?;
        let listener = TcpListener::from_std(socket.into());
        Ok(Self { listener, readiness, _descriptors: BUDGET.charge(2) })
    }

    /// Returns once a connection is waiting. Another worker may still take it first.
    pub async fn wait(&self) -> io::Result<()> {
        let check = || self.has_backlog().then_some(()).ok_or(io::ErrorKind::WouldBlock.into());
        self.readiness.async_io(Interest::READABLE, check).await
    }

    /// Linux's `accept` allocates a socket before it finds the backlog empty. This costs far less.
    pub fn has_backlog(&self) -> bool {
        poll(&mut [PollFd::new(&self.listener, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
    }

    pub fn accept_now(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (stream, peer) = self.listener.accept()?;
        Ok((TcpStream::from_std(stream.into())?, peer))
    }
}
