//! A socket for datagrams to one server.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use rustix::net::SendFlags;
use tokio::{io::Interest, net::UdpSocket, time::timeout};

use super::error;
use crate::upstream::Backend;

pub(crate) struct Link {
    socket: UdpSocket,
    pub address: SocketAddr,
}

impl Link {
    /// Nothing tells which of a name's addresses listens, so it takes the first, and IPv4 before IPv6.
    pub async fn open(backend: &Backend, within: Duration) -> io::Result<Self> {
        let addresses =
            timeout(within, backend.addresses()).await.map_err(|_| error::timed_out(within))?;
        let is_barred = |address| backend.check_address(address).is_err();
        let best = addresses
            .iter()
            .copied()
            .min_by_key(|&address| (is_barred(address), address.is_ipv6()));
        let address = best.ok_or_else(|| io::Error::other("host name not found"))?;
        backend.check_address(address).map_err(io::Error::other)?;
        let any: SocketAddr = match address {
            SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
            SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
        };
        let socket = UdpSocket::bind(any).await?;
        socket.connect(address).await.map_err(|error| error::in_reaching(address, error))?;
        Ok(Self { socket, address })
    }

    /// Never waits. The error may be about an earlier datagram.
    pub fn send(&self, datagram: &[u8]) -> io::Result<()> {
        Ok(rustix::net::send(&self.socket, datagram, SendFlags::empty()).map(drop)?)
    }

    /// Waits for a datagram or a refusal. `receive` is to read it without waiting.
    pub async fn when_heard<T>(
        &self,
        mut receive: impl FnMut(&UdpSocket) -> io::Result<T>,
    ) -> io::Result<T> {
        self.socket.async_io(Interest::READABLE | Interest::ERROR, || receive(&self.socket)).await
    }
}

/// For [`Link::when_heard`]. What does not fit is cut off.
pub(crate) fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<usize> {
    Ok(rustix::net::recv(socket, buffer, rustix::net::RecvFlags::empty())?.0)
}
