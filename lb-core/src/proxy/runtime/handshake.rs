//! What comes before the traffic on a connection: a PROXY header, then the TLS handshake.

use std::{io, net::SocketAddr, rc::Rc, time::Duration};

use rustls::ServerConnection;
use tokio::{
    net::TcpStream,
    time::{Instant, timeout_at},
};

use super::{listener::ListenerKind, worker::Worker};
use crate::{
    net::{
        proxy_protocol,
        socket::{Socket, is_not_tls},
    },
    proxy::{client::Client, downstream, error::ProxyError, l4, settings::Settings},
};

const PROXY_HEADER_TIMEOUT: Duration = Duration::from_secs(10);

/// Does the handshakes that the listener needs, and then serves the connection.
pub(super) async fn serve(
    worker: Rc<Worker>,
    stream: TcpStream,
    remote: SocketAddr,
    kind: ListenerKind,
) {
    // Boxed, so that the future of a long-lived connection stays small.
    match (Box::pin(handshake(&worker, stream, remote, &kind)).await, &kind) {
        (Ok(Some((client, socket))), ListenerKind::Stream(stream)) => {
            Box::pin(l4::tcp::serve(&worker.l4, client, socket, stream)).await
        }
        (Ok(Some((client, socket))), _) => {
            downstream::serve(worker.http.clone(), client, socket).await
        }
        (Ok(None), _) => {}
        (Err(error), _) => {
            tracing::debug!("the connection from {remote} ended before its traffic: {error}");
            worker.telemetry.counters.failed_handshakes.increment();
        }
    }
}

/// Returns `None` if a shutdown finds that the client has not begun its handshake.
async fn handshake(
    worker: &Worker,
    mut stream: TcpStream,
    remote: SocketAddr,
    kind: &ListenerKind,
) -> io::Result<Option<(Rc<Client>, Socket)>> {
    let is_secure = *kind == ListenerKind::Https;
    let (tls, has_proxy_header) = worker.settings.with(|settings| {
        (
            is_secure.then(|| settings.tls.clone()).flatten(),
            expects_proxy_header(settings, kind, remote),
        )
    });
    let (mut proxied, mut began) = (None, Instant::now());
    if has_proxy_header {
        let deadline = began + PROXY_HEADER_TIMEOUT;
        if is_closed_while_idle(worker, &stream, deadline).await {
            return Ok(None);
        }
        let read = timeout_at(deadline, proxy_protocol::read(&mut stream)).await;
        let header = read.ok().and_then(Result::ok);
        proxied = header.ok_or_else(|| io::Error::other("it sent no PROXY header"))?;
        began = Instant::now();
    }
    let socket = if is_secure {
        let tls = tls.ok_or_else(|| io::Error::other("there is no certificate"))?;
        let deadline = began + tls.handshake_timeout;
        if !has_proxy_header && is_closed_while_idle(worker, &stream, deadline).await {
            return Ok(None);
        }
        let socket = Socket::new(stream, &worker.write_batch);
        let session = ServerConnection::new(tls.config).map_err(io::Error::other)?;
        if let Err(error) = timeout_at(deadline, socket.tls_handshake(session.into())).await? {
            if is_not_tls(&error) {
                downstream::reject(socket, ProxyError::NotTls).await;
            }
            return Err(error);
        }
        socket
    } else {
        Socket::new(stream, &worker.write_batch)
    };
    let client = match proxied {
        Some(addresses) => Client::proxied(addresses, is_secure),
        None => Client::direct(&socket, remote, is_secure),
    };
    Ok(Some((client, socket)))
}

/// Waits for the client's first byte, or until `deadline`. Returns true if the worker begins to close
/// its idle connections first.
async fn is_closed_while_idle(worker: &Worker, stream: &TcpStream, deadline: Instant) -> bool {
    tokio::select! {
        biased;
        _ = timeout_at(deadline, stream.readable()) => false,
        () = worker.shutdown.closing.cancelled() => true,
    }
}

/// Only a trusted proxy may send a PROXY header. Any other peer is the client itself.
fn expects_proxy_header(settings: &Settings, kind: &ListenerKind, remote: SocketAddr) -> bool {
    let is_enabled = match kind {
        ListenerKind::Http => settings.proxy_protocol,
        ListenerKind::Https => settings.tls.as_ref().is_some_and(|tls| tls.proxy_protocol),
        ListenerKind::Stream(stream) => stream.expects_header(),
    };
    let mut trusted = settings.rewrite.trusted_proxies.for_proxy_protocol();
    is_enabled && trusted.any(|network| network.contains(remote.ip().to_canonical()))
}
