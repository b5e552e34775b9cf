//! What the proxy knows about one client connection.

use std::{
    any::Any,
    cell::OnceCell,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    rc::Rc,
};

use crate::{
    http::forwarded::Peer,
    net::{
        proxy_protocol::AddrPair,
        socket::{Socket, WeakSocket},
    },
};

pub(super) struct Client {
    /// The other end of the socket, or the client that a PROXY header names.
    pub peer: Peer,
    port: u16,
    local: LocalAddress,
    /// The pipeline keeps the connection's NTLM sign-ins here, so that they end with it.
    pub sign_ins: OnceCell<Box<dyn Any>>,
}

enum LocalAddress {
    /// Read only if it is needed, which saves most connections a system call.
    OfSocket(WeakSocket),
    /// Boxed, so that other connections stay small.
    FromProxyHeader(Box<SocketAddr>),
}

impl Client {
    pub fn direct(socket: &Socket, remote: SocketAddr, is_secure: bool) -> Rc<Self> {
        Self::new(remote, LocalAddress::OfSocket(socket.downgrade()), is_secure)
    }

    /// A client that another proxy has named in a PROXY header.
    pub fn proxied(addresses: AddrPair, is_secure: bool) -> Rc<Self> {
        Self::new(
            addresses.client,
            LocalAddress::FromProxyHeader(addresses.local.into()),
            is_secure,
        )
    }

    fn new(remote: SocketAddr, local: LocalAddress, is_secure: bool) -> Rc<Self> {
        Rc::new(Self {
            peer: Peer::new(remote.ip(), is_secure),
            port: remote.port(),
            local,
            sign_ins: OnceCell::new(),
        })
    }

    /// The addresses for a PROXY header to a server. `None` if the connection has closed.
    pub fn addresses(&self) -> Option<AddrPair> {
        let local = match &self.local {
            LocalAddress::OfSocket(socket) => socket.local_address()?,
            LocalAddress::FromProxyHeader(address) => **address,
        };
        Some(AddrPair { client: SocketAddr::new(self.peer.address, self.port), local })
    }
}

/// A client's address in the form that hash strategies use, where IPv4 is mapped to IPv6.
#[derive(Clone, Copy)]
pub(super) struct ClientAddress([u8; 16]);

impl ClientAddress {
    pub fn new(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self(address.to_ipv6_mapped().octets()),
            IpAddr::V6(address) => Self(address.octets()),
        }
    }

    pub fn ip(self) -> IpAddr {
        Ipv6Addr::from(self.0).to_canonical()
    }

    pub fn hash_key(&self) -> &[u8] {
        &self.0
    }
}
