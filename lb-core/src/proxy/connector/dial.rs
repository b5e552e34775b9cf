//! Opens a new connection to a server: TCP, then the PROXY header, then the TLS handshake.

use std::{
    io,
    net::SocketAddr,
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

use rustls::ClientConnection;
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, timeout_at},
};

use crate::{
    config::{ClientTls, Protocol, Transport},
    model::Scheme,
    net::{
        error, proxy_protocol,
        socket::{Socket, WriteBatch},
    },
    proxy::client::Client,
    upstream::Backend,
};

/// The server that a connection is wanted to.
#[derive(Clone, Copy)]
pub(in crate::proxy) struct Target<'a> {
    pub backend: &'a Arc<Backend>,
    pub connect_timeout: Duration,
    /// The client to name in a PROXY header. With `None`, no header is sent.
    pub proxy_header_for: Option<&'a Rc<Client>>,
}

/// What a connection was opened with. It may be reused only while all of that still applies.
pub(super) struct ConnectionInfo {
    address: SocketAddr,
    /// The client that the PROXY header named. No other client may use the connection.
    owner: Option<Weak<Client>>,
    tls: Option<Arc<ClientTls>>,
}

impl ConnectionInfo {
    pub fn has_same_owner(&self, target: &Target) -> bool {
        self.owner.as_ref().map(Weak::as_ptr) == target.proxy_header_for.map(Rc::as_ptr)
    }

    /// Whether the client that owns the connection has gone.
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
    /// Connects without TLS, whatever the server's scheme.
    pub(super) async fn dial_tcp(
        &self,
        write_batch: &Rc<WriteBatch>,
    ) -> io::Result<(Socket, ConnectionInfo)> {
        let (stream, address) = self.backend.connect_tcp(self.connect_timeout).await?;
        stream.set_nodelay(true)?;
        let mut socket = Socket::new(stream, write_batch);
        if let Some(client) = self.proxy_header_for {
            let header = proxy_protocol::write(
                self.backend.send_proxy(),
                Transport::Tcp,
                client.addresses(),
            );
            socket.write_all(&header).await?;
        }
        let owner = self.proxy_header_for.map(Rc::downgrade);
        Ok((socket, ConnectionInfo { address, owner, tls: self.backend.tls() }))
    }

    /// Connects with TLS if the server's URL is `https://`.
    pub(super) async fn dial_http(
        &self,
        protocol: Protocol,
        write_batch: &Rc<WriteBatch>,
    ) -> io::Result<(Socket, ConnectionInfo)> {
        let deadline = Instant::now() + self.connect_timeout;
        let (socket, info) = self.dial_tcp(write_batch).await?;
        if let Some((config, name)) = self.backend.tls_client_config(protocol)? {
            let tls = ClientConnection::new(config, name).map_err(io::Error::other)?;
            let handshake = timeout_at(deadline, Box::pin(socket.tls_handshake(tls.into()))).await;
            handshake.map_err(|_| error::timed_out(self.connect_timeout))??;
        }
        Ok((socket, info))
    }
}
