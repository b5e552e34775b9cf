//! The listeners beside the main one.

use std::{io, net::SocketAddr, os::fd::OwnedFd};

use crate::{
    config::{Service, Transport},
    model::{ListenerView, Scheme},
    proxy::l4,
};

/// A bound socket, and what is served on it.
#[derive(Debug)]
pub struct Entrance {
    pub(crate) socket: OwnedFd,
    pub(crate) service: Service,
    address: SocketAddr,
}

impl Entrance {
    /// `socket` is a UDP socket for a UDP stream, and otherwise a TCP socket that is listening.
    pub fn new(socket: OwnedFd, service: Service) -> io::Result<Self> {
        let address = rustix::net::getsockname(&socket)?.try_into()?;
        rustix::io::ioctl_fionbio(&socket, true)?;
        let entrance = Self { socket, service, address };
        match entrance.transport() {
            Transport::Tcp => rustix::net::sockopt::set_tcp_nodelay(&entrance.socket, true)?,
            Transport::Udp => l4::udp::prepare(&entrance.socket, address)?,
        }
        Ok(entrance)
    }

    pub(crate) fn transport(&self) -> Transport {
        match &self.service {
            Service::Https => Transport::Tcp,
            Service::Stream(stream) => stream.transport(),
        }
    }

    pub(crate) fn is_like(&self, other: &Self) -> bool {
        (self.address, &self.service) == (other.address, &other.service)
    }

    pub fn view(&self) -> ListenerView {
        let (protocol, pool) = match &self.service {
            Service::Https => (Scheme::Https, None),
            Service::Stream(stream) if stream.transport() == Transport::Udp => {
                (Scheme::Udp, Some(stream.pool.clone()))
            }
            Service::Stream(stream) => (Scheme::Tcp, Some(stream.pool.clone())),
        };
        ListenerView { protocol, address: self.address, pool }
    }
}
