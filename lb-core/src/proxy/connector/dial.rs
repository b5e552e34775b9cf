//! Opens a new connection to a server: TCP, then the PROXY header, then the TLS handshake.

use std::{
    any::Any,
    io,
    net::SocketAddr,
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

use rustls::ClientConnection;
use tokio::io::AsyncWriteExt;

use crate::{
    config::{ClientTls, Protocol, Transport},
    model::Scheme,
    net::{
        descriptors::BUDGET,
        proxy_protocol,
        socket::{Socket, WriteBatch},
    },
    proxy::client::Client,
    upstream::Backend,
};

/// The server that a connection is wanted to.
#[derive(Clone, Copy)]
pub(in crate::proxy) struct Target<'a> {
    pub backend: &'a Arc<Backend>,
    /// How many other requests the client's connection has in progress.
    pub other_requests: u32,
    pub connect_timeout: Duration,
    /// The client to name in a PROXY header. With `None`, no header is sent.
    pub proxy_header_for: Option<&'a Rc<Client>>,
    /// If set, only requests with this same owner may use the connection, and it ends with the owner.
    pub private_to: Option<&'a Rc<dyn Any>>,
    /// The owner is a sign-in, which is lost if its connection closes.
    pub is_for_sign_in: bool,
}

/// What a connection was opened with. It may be reused only while all of that still applies.
pub(super) struct ConnectionInfo {
    address: SocketAddr,
    /// `None` if all clients share the connection.
    owner: Option<Weak<dyn Any>>,
    pub is_for_sign_in: bool,
    tls: Option<Arc<ClientTls>>,
}

/// Tells owners apart by their address, which is unique while anything refers to the owner.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct OwnerKey(Option<usize>);

impl OwnerKey {
    fn of(owner: Option<&Weak<dyn Any>>) -> Self {
        Self(owner.map(|owner| owner.as_ptr().addr()))
    }
}

impl ConnectionInfo {
    pub fn has_same_owner(&self, target: &Target) -> bool {
        self.owner_key() == target.owner_key()
    }

    pub fn owner_key(&self) -> OwnerKey {
        OwnerKey::of(self.owner.as_ref())
    }

    /// Whether the connection's owner has gone.
    pub fn is_orphaned(&self) -> bool {
        self.owner.as_ref().is_some_and(|owner| owner.strong_count() == 0)
    }

    /// False once the server's address or its pool's TLS settings have changed.
    pub fn is_current(&self, backend: &Backend) -> bool {
        let has_same_tls =
            || backend.tls().as_ref().map(Arc::as_ptr) == self.tls.as_ref().map(Arc::as_ptr);
        backend.can_reuse(self.address)
            && (backend.url().scheme() != Scheme::Https || has_same_tls())
    }
}

impl Target<'_> {
    /// A connection whose PROXY header names a client belongs to that client.
    fn owner(&self) -> Option<Weak<dyn Any>> {
        let named = || Some(Rc::downgrade(self.proxy_header_for?) as Weak<dyn Any>);
        self.private_to.map(Rc::downgrade).or_else(named)
    }

    pub(super) fn owner_key(&self) -> OwnerKey {
        OwnerKey::of(self.owner().as_ref())
    }

    /// Connects without TLS, whatever the server's scheme.
    pub(super) async fn dial_tcp(
        &self,
        write_batch: &Rc<WriteBatch>,
    ) -> io::Result<(Socket, ConnectionInfo)> {
        let pool = &self.backend.pool_shared.counters.descriptors;
        let descriptor = BUDGET.for_server(pool, self.other_requests, self.connect_timeout).await?;
        let (stream, address) = self.backend.connect_tcp(self.connect_timeout).await?;
        stream.set_nodelay(true)?;
        let mut socket = Socket::new(stream, write_batch);
        socket.hold(descriptor);
        if let Some(client) = self.proxy_header_for {
            let header = proxy_protocol::write(
                self.backend.send_proxy(),
                Transport::Tcp,
                client.addresses(),
            );
            socket.write_all(&header).await?;
        }
        Ok((
            socket,
            ConnectionInfo {
                address,
                owner: self.owner(),
                is_for_sign_in: self.is_for_sign_in,
                tls: self.backend.tls(),
            },
        ))
    }

    /// Does the TLS handshake, if the server's URL is `https://`. The caller enforces the timeout.
    pub(super) async fn start_tls(&self, socket: &Socket, protocol: Protocol) -> io::Result<()> {
        let Some((config, name)) = self.backend.tls_client_config(protocol)? else { return Ok(()) };
        let tls = ClientConnection::new(config, name).map_err(io::Error::other)?;
        Box::pin(socket.tls_handshake(tls.into())).await
    }
}
