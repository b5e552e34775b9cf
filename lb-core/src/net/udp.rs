//! A connected UDP socket to one server.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
};

use rustix::net::SendFlags;
use tokio::{io::Interest, net::UdpSocket};

use super::error;

pub(crate) struct UdpConnection {
    socket: UdpSocket,
    pub address: SocketAddr,
}

impl UdpConnection {
    pub async fn open(address: SocketAddr) -> io::Result<Self> {
        let any: SocketAddr = match address {
            SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
            SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
        };
        let socket = UdpSocket::bind(any).await?;
        socket.connect(address).await.map_err(|cause| error::from_connect(address, cause))?;
        Ok(Self { socket, address })
    }

    /// Sends without waiting. An error may be the ICMP answer to an earlier datagram.
    pub fn send(&self, datagram: &[u8]) -> io::Result<()> {
        Ok(rustix::net::send(&self.socket, datagram, SendFlags::empty()).map(drop)?)
    }

    /// Waits for a datagram or an ICMP error, then calls `receive`, which must not block.
    pub async fn when_readable<T>(
        &self,
        mut receive: impl FnMut(&UdpSocket) -> io::Result<T>,
    ) -> io::Result<T> {
        self.socket.async_io(Interest::READABLE | Interest::ERROR, || receive(&self.socket)).await
    }
}

/// Reads one datagram inside [`UdpConnection::when_readable`]. Bytes that do not fit are dropped.
pub(crate) fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<usize> {
    Ok(rustix::net::recv(socket, buffer, rustix::net::RecvFlags::empty())?.0)
}
