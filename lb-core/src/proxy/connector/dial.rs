//! A new connection to a server, with all that goes before its first byte of traffic.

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
    proxy::downstream::Client,
    upstream::Backend,
};

pub(crate) struct Dial<'a> {
    pub backend: &'a Backend,
    pub within: Duration,
    /// The one that it is for, if the server is to be told.
    pub client: Option<&'a Rc<Client>>,
    pub write_batch: &'a Rc<WriteBatch>,
}

/// What a connection was made for.
pub(crate) struct Destination {
    address: SocketAddr,
    /// The client that it has named, who alone may use it.
    owner: Option<Weak<Client>>,
    tls: Option<Arc<ClientTls>>,
}

impl Destination {
    pub fn is_for(&self, client: Option<&Rc<Client>>) -> bool {
        self.owner.as_ref().map(Weak::as_ptr) == client.map(Rc::as_ptr)
    }

    pub fn is_orphaned(&self) -> bool {
        self.owner.as_ref().is_some_and(|owner| owner.strong_count() == 0)
    }

    /// False once the server has moved, or is to be verified in another way.
    pub fn still_holds(&self, backend: &Backend) -> bool {
        let has_same_tls =
            || backend.tls().as_ref().map(Arc::as_ptr) == self.tls.as_ref().map(Arc::as_ptr);
        backend.can_reuse(self.address)
            && (backend.url().scheme() != Scheme::Https || has_same_tls())
    }
}

impl Dial<'_> {
    /// With no TLS, whatever the server's scheme.
    pub async fn bare(&self) -> io::Result<(Socket, Destination)> {
        let (stream, address) = self.backend.connect_tcp(self.within).await?;
        stream.set_nodelay(true)?;
        let mut socket = Socket::new(stream, self.write_batch);
        if let Some(client) = self.client {
            socket
                .write_all(&proxy_protocol::write(
                    self.backend.send_proxy(),
                    Transport::Tcp,
                    client.ends(),
                ))
                .await?;
        }
        Ok((
            socket,
            Destination { address, owner: self.client.map(Rc::downgrade), tls: self.backend.tls() },
        ))
    }

    pub async fn for_http(&self, protocol: Protocol) -> io::Result<(Socket, Destination)> {
        let deadline = Instant::now() + self.within;
        let (socket, to) = self.bare().await?;
        if let Some((config, name)) = self.backend.tls_client_config(protocol)? {
            let tls = ClientConnection::new(config, name).map_err(io::Error::other)?;
            let shaken = timeout_at(deadline, Box::pin(socket.tls_handshake(tls.into()))).await;
            shaken.map_err(|_| error::timed_out(self.within))??;
        }
        Ok((socket, to))
    }
}
