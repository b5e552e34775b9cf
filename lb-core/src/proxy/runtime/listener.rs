//! A listening socket, and what is served on it.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    os::fd::OwnedFd,
};

use crate::{
    config::{Service, Stream, Transport},
    metrics::Permit,
    model::{ListenerView, Scheme},
    net::descriptors::BUDGET,
    proxy::l4,
};

/// A bound socket, and what is served on it: HTTP, HTTPS, or a TCP or UDP stream.
#[derive(Debug)]
pub struct Listener {
    pub(super) socket: OwnedFd,
    pub(super) kind: ListenerKind,
    address: SocketAddr,
    /// For this socket, the program's own copy of it, and the copy that reads a UDP socket.
    _descriptors: Vec<Permit>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum ListenerKind {
    /// The main listener, which the config key `listen` sets.
    Http,
    Https,
    Stream(Stream),
}

impl Listener {
    /// `socket` must be a UDP socket for a UDP stream, and otherwise a listening TCP socket.
    pub fn new(socket: OwnedFd, service: Service) -> io::Result<Self> {
        match service {
            Service::Https => Self::of_kind(socket, ListenerKind::Https),
            Service::Stream(stream) => Self::of_kind(socket, ListenerKind::Stream(stream)),
        }
    }

    pub(super) fn http(socket: TcpListener) -> io::Result<Self> {
        Self::of_kind(socket.into(), ListenerKind::Http)
    }

    fn of_kind(socket: OwnedFd, kind: ListenerKind) -> io::Result<Self> {
        let address = rustix::net::getsockname(&socket)?.try_into()?;
        rustix::io::ioctl_fionbio(&socket, true)?;
        let listener = Self { socket, kind, address, _descriptors: BUDGET.charge(3) };
        match listener.udp_stream() {
            Some(_) => l4::set_udp_options(&listener.socket, address)?,
            // Accepted sockets inherit the option, which saves a system call for each.
            None => rustix::net::sockopt::set_tcp_nodelay(&listener.socket, true)?,
        }
        Ok(listener)
    }

    /// `None` for any listener on TCP.
    pub(super) fn udp_stream(&self) -> Option<&Stream> {
        match &self.kind {
            ListenerKind::Stream(stream) if stream.transport() == Transport::Udp => Some(stream),
            _ => None,
        }
    }

    pub(super) fn is_main(&self) -> bool {
        self.kind == ListenerKind::Http
    }

    pub(super) fn has_same_config(&self, other: &Self) -> bool {
        (self.address, &self.kind) == (other.address, &other.kind)
    }

    pub fn view(&self) -> ListenerView {
        let (protocol, pool) = match &self.kind {
            ListenerKind::Http => (Scheme::Http, None),
            ListenerKind::Https => (Scheme::Https, None),
            ListenerKind::Stream(stream) => match stream.transport() {
                Transport::Tcp => (Scheme::Tcp, Some(stream.pool.clone())),
                Transport::Udp => (Scheme::Udp, Some(stream.pool.clone())),
            },
        };
        ListenerView { protocol, address: self.address, pool }
    }
}
