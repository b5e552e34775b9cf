//! A new connection to a server, with all that goes before its first byte of traffic.

use std::{io, net::SocketAddr, rc::Rc, time::Duration};

use rustls::ClientConnection;
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, timeout_at},
};

use crate::{
    config::{Protocol, Transport},
    net::{self, fault, preamble},
    proxy::{
        client::Client,
        wire::{Outbox, Wire},
    },
    registry::Backend,
};

pub(in crate::proxy) struct Dial<'a> {
    pub backend: &'a Backend,
    pub within: Duration,
    /// The one that it is for, if the server is to be told.
    pub client: Option<&'a Client>,
    pub outbox: &'a Rc<Outbox>,
}

/// Where a connection leads, and the only client that may use it, if it has one.
#[derive(Clone, Copy)]
pub(in crate::proxy) struct Destination {
    pub address: SocketAddr,
    owner: Option<SocketAddr>,
}

impl Destination {
    pub fn is_for(&self, client: Option<&Client>) -> bool {
        self.owner == client.map(|client| client.peer)
    }
}

impl Dial<'_> {
    /// With no TLS, whatever the server's scheme.
    pub async fn bare(&self) -> io::Result<(Wire, Destination)> {
        let (stream, address) = net::connect(self.backend, self.within).await?;
        stream.set_nodelay(true)?;
        let mut wire = Wire::new(stream, self.outbox);
        if let Some(client) = self.client {
            wire.write_all(&preamble::write(
                self.backend.send_proxy(),
                Transport::Tcp,
                client.ends(),
            ))
            .await?;
        }
        Ok((wire, Destination { address, owner: self.client.map(|client| client.peer) }))
    }

    pub async fn for_http(&self, protocol: Protocol) -> io::Result<(Wire, Destination)> {
        let deadline = Instant::now() + self.within;
        let (wire, to) = self.bare().await?;
        if let Some((config, name)) = net::tls::terms(self.backend, protocol)? {
            let tls = ClientConnection::new(config, name).map_err(io::Error::other)?;
            let shaken = timeout_at(deadline, Box::pin(wire.secure(tls.into()))).await;
            shaken.map_err(|_| fault::timed_out(self.within))??;
        }
        Ok((wire, to))
    }
}
