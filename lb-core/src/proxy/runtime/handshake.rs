//! What goes before the traffic on a connection: a PROXY header, and the TLS handshake.

use std::{io, net::SocketAddr, rc::Rc, time::Duration};

use rustls::ServerConnection;
use tokio::{net::TcpStream, time::timeout};

use super::{listener::ListenerKind, worker::Worker};
use crate::{
    net::{
        proxy_protocol,
        socket::{Socket, is_not_tls},
    },
    proxy::{
        downstream::{self, Client},
        error::ProxyError,
        l4,
    },
};

const HEADER_WITHIN: Duration = Duration::from_secs(10);

/// Serves a connection of any kind.
pub(super) async fn serve(
    worker: Rc<Worker>,
    socket: TcpStream,
    peer: SocketAddr,
    kind: ListenerKind,
) {
    // Boxed, so that a connection does not carry its size for as long as it lasts.
    let greeting =
        Box::pin(worker.close_idle_signal.run_until_cancelled(greet(&worker, socket, peer, &kind)));
    match (greeting.await, &kind) {
        (Some(Ok((client, socket))), ListenerKind::Stream(stream)) => {
            Box::pin(l4::tcp::serve(client, socket, stream)).await
        }
        (Some(Ok((client, socket))), _) => downstream::serve(client, socket).await,
        (Some(Err(error)), _) => {
            tracing::debug!("the connection from {peer} ended before its traffic: {error}");
            worker.counters.failed_handshakes.increment();
        }
        (None, _) => {}
    }
}

async fn greet(
    worker: &Rc<Worker>,
    mut socket: TcpStream,
    peer: SocketAddr,
    kind: &ListenerKind,
) -> io::Result<(Rc<Client>, Socket)> {
    let (tls, expects_header) = worker.settings(|settings| {
        let (tls, is_asked) = match kind {
            ListenerKind::Http => (None, settings.proxy_protocol),
            ListenerKind::Https => (
                Some(settings.tls.clone()),
                settings.tls.as_ref().is_some_and(|tls| tls.expects_header),
            ),
            ListenerKind::Stream(stream) => (None, stream.expects_header()),
        };
        (tls, is_asked && settings.trusted_proxies.contains(peer.ip().to_canonical()))
    });
    let told = if expects_header {
        let read = timeout(HEADER_WITHIN, proxy_protocol::read(&mut socket)).await;
        read.ok().and_then(Result::ok).ok_or_else(|| io::Error::other("it sent no PROXY header"))?
    } else {
        None
    };
    let socket = Socket::new(socket, &worker.write_batch);
    if let Some(tls) = &tls {
        let tls = tls.as_ref().ok_or_else(|| io::Error::other("there is no certificate"))?;
        let session = ServerConnection::new(tls.config.clone()).map_err(io::Error::other)?;
        if let Err(error) =
            timeout(tls.handshake_timeout, socket.tls_handshake(session.into())).await?
        {
            if is_not_tls(&error) {
                downstream::reject(socket, ProxyError::NotTls).await;
            }
            return Err(error);
        }
    }
    Ok((Client::new(worker.clone(), &socket, peer, told, tls.is_some()), socket))
}
