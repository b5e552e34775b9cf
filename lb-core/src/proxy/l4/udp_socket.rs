//! The UDP socket that clients send to.
//!
//! A client accepts a reply only from the address that it sent to. A socket that is bound to all
//! addresses learns that address from `IP_PKTINFO`, and sets it as the source of the reply.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    os::fd::{AsRawFd, OwnedFd},
};

use nix::{
    libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo},
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
        setsockopt, sockopt,
    },
};
use tokio::{io::Interest, net::UdpSocket};

use crate::net::proxy_protocol::AddrPair;

/// Room for a burst while the worker is busy. The system may allow less.
const RECEIVE_BUFFER_BYTES: usize = 4 * 1024 * 1024;

pub(super) struct ListenerSocket {
    socket: UdpSocket,
    address: SocketAddr,
}

/// Must be called before the socket receives its first datagram.
pub(crate) fn set_options(socket: &OwnedFd, address: SocketAddr) -> io::Result<()> {
    setsockopt(socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES)?;
    Ok(match address {
        SocketAddr::V4(_) => setsockopt(socket, sockopt::Ipv4PacketInfo, &true),
        SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true),
    }?)
}

impl ListenerSocket {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let socket = UdpSocket::from_std(socket.into())?;
        Ok(Self { address: socket.local_addr()?, socket })
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, AddrPair)> {
        let receive = || {
            let (mut parts, mut control) = ([IoSliceMut::new(buffer)], [0; 64]);
            let message = recvmsg::<SockaddrStorage>(
                self.socket.as_raw_fd(),
                &mut parts,
                Some(&mut control),
                MsgFlags::empty(),
            )?;
            let destination = message.cmsgs()?.find_map(|item| match item {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    Some(IpAddr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()))
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    Some(IpAddr::from(info.ipi6_addr.s6_addr))
                }
                _ => None,
            });
            let client = message.address.and_then(|from| {
                let v4 = from.as_sockaddr_in().map(|&from| SocketAddr::from(from));
                v4.or_else(|| from.as_sockaddr_in6().map(|&from| from.into()))
            });
            let local =
                SocketAddr::new(destination.unwrap_or(self.address.ip()), self.address.port());
            Ok((
                message.bytes,
                AddrPair { client: client.ok_or(io::ErrorKind::InvalidData)?, local },
            ))
        };
        self.socket.async_io(Interest::READABLE, receive).await
    }

    /// Sends a datagram to a client, without waiting.
    pub fn send_to(&self, datagram: &[u8], AddrPair { client, local }: AddrPair) -> io::Result<()> {
        let send = |source: ControlMessage| {
            let to = SockaddrStorage::from(client);
            sendmsg(
                self.socket.as_raw_fd(),
                &[IoSlice::new(datagram)],
                &[source],
                MsgFlags::empty(),
                Some(&to),
            )
        };
        let raw = |ip: Ipv4Addr| in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
        match local.ip() {
            IpAddr::V4(ip) => send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: raw(ip),
                ipi_addr: raw(Ipv4Addr::UNSPECIFIED),
            })),
            IpAddr::V6(ip) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_addr: in6_addr { s6_addr: ip.octets() },
                ipi6_ifindex: 0,
            })),
        }?;
        Ok(())
    }
}
