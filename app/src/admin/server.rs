//! Accepts and serves the admin server's connections.
//!
//! The server can be closed and opened again on the same socket. Meanwhile callers wait in the
//! socket's backlog, so an upgrade loses no request.

use std::{
    io,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Router,
    extract::ConnectInfo,
    http::{HeaderValue, Request, StatusCode, header},
};
use hyper::{
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use lb_core::{metrics::Limit, net::descriptors::max_admin_connections};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};
use tokio_rustls::{TlsAcceptor, rustls::ServerConfig, server::TlsStream};
use tokio_util::{
    either::Either,
    io::{InspectReader, InspectWriter},
    sync::CancellationToken,
    task::TaskTracker,
};

use super::state::Admin;

/// Also limits how long a connection may be idle between requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Without this, a caller that stops reading would hold its connection permit for ever.
const SEND_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_HEAD_BYTES: usize = 64 * 1024;
/// Once the server is closing, a request that is already on its way has this long to arrive.
const IDLE_GRACE: Duration = Duration::from_millis(200);
/// This is longer than a write waits for a locked database.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);

pub struct AdminServer {
    closing: CancellationToken,
    tasks: TaskTracker,
}

impl AdminServer {
    pub fn open(
        listener: &std::net::TcpListener,
        admin: &Arc<Admin>,
        router: Router,
    ) -> io::Result<Self> {
        let admin = admin.clone();
        let listener = TcpListener::from_std(listener.try_clone()?)?;
        let (closing, tasks) = (CancellationToken::new(), TaskTracker::new());
        let admin_server = Self { closing: closing.clone(), tasks: tasks.clone() };
        let permits = Arc::new(Semaphore::new(max_admin_connections()));
        admin_server.tasks.spawn(async move {
            let next = async || {
                if permits.available_permits() == 0 {
                    Limit::AdminConnections.reached();
                }
                (permits.clone().acquire_owned().await, listener.accept().await)
            };
            while let Some((Ok(permit), accepted)) = closing.run_until_cancelled(next()).await {
                let Ok((stream, peer)) = accepted else {
                    sleep(ACCEPT_RETRY_DELAY).await;
                    continue;
                };
                let (tls, router, closing) =
                    (admin.certificate_store().admin.clone(), router.clone(), closing.clone());
                tasks.spawn(async move {
                    let open = async {
                        // A caller that has begun its handshake or its request is waited for.
                        tokio::select! {
                            biased;
                            _ = stream.readable() => handshake(stream, peer, tls).await.ok(),
                            () = idle_grace(&closing) => None,
                        }
                    };
                    if let Ok(Some(stream)) = timeout(HEAD_TIMEOUT, open).await {
                        serve(stream, permit, peer, router, closing).await;
                    }
                });
            }
        });
        Ok(admin_server)
    }

    /// Stops accepting, and waits for the open connections to finish, except for WebSockets.
    pub async fn close(&self) {
        self.closing.cancel();
        self.tasks.close();
        let _ = timeout(CLOSE_TIMEOUT, self.tasks.wait()).await;
    }
}

async fn idle_grace(closing: &CancellationToken) {
    closing.cancelled().await;
    sleep(IDLE_GRACE).await;
}

type Stream = Either<TcpStream, TlsStream<TcpStream>>;

/// Does the TLS handshake if TLS is on. Local programs, such as stubs, may still use plain HTTP,
/// because their traffic crosses no network.
async fn handshake(
    mut stream: TcpStream,
    peer: SocketAddr,
    tls: Option<Arc<ServerConfig>>,
) -> io::Result<Stream> {
    const HANDSHAKE_RECORD: u8 = 22;
    stream.set_nodelay(true)?;
    rustix::net::sockopt::set_tcp_user_timeout(&stream, SEND_TIMEOUT.as_millis() as u32)?;
    let Some(tls) = tls else { return Ok(Either::Left(stream)) };
    let mut first = [0];
    stream.peek(&mut first).await?;
    if first == [HANDSHAKE_RECORD] {
        return TlsAcceptor::from(tls).accept(stream).await.map(Either::Right);
    }
    // A local program's source address is the address that it connects to.
    if peer.ip() == stream.local_addr()?.ip() {
        return Ok(Either::Left(stream));
    }
    let advice = r#"{"status":400,"detail":"this address speaks HTTPS; use https://"}"#;
    let head =
        "HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-type: application/problem+json";
    stream.write_all(format!("{head}\r\n\r\n{advice}").as_bytes()).await?;
    // Closing with the request unread would reset the connection, and the reply would be lost.
    stream.shutdown().await?;
    tokio::io::copy(&mut stream.take(MAX_HEAD_BYTES as u64), &mut tokio::io::sink()).await?;
    Err(io::ErrorKind::InvalidData.into())
}

async fn serve(
    stream: Stream,
    permit: OwnedSemaphorePermit,
    peer: SocketAddr,
    router: Router,
    closing: CancellationToken,
) {
    let is_owed_reply = Arc::new(AtomicBool::new(false));
    // The stream owns the permit, so that a WebSocket keeps it after this function has returned.
    let (on_read, on_write) = (is_owed_reply.clone(), (is_owed_reply.clone(), permit));
    let stream =
        InspectReader::new(stream, move |bytes| _ = on_read.fetch_or(!bytes.is_empty(), Relaxed));
    let stream = InspectWriter::new(stream, move |_| {
        let (is_owed_reply, _permit) = &on_write;
        is_owed_reply.store(false, Relaxed);
    });
    let (router, is_closing) = (TowerToHyperService::new(router), closing.clone());
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        let (answer, closing) = (router.call(request), is_closing.clone());
        async move {
            answer.await.map(|mut response| {
                if closing.is_cancelled() && response.status() != StatusCode::SWITCHING_PROTOCOLS {
                    response
                        .headers_mut()
                        .insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                response
            })
        }
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_header_size(MAX_HEAD_BYTES);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
    tokio::select! {
        _ = connection.as_mut() => return,
        () = idle_grace(&closing) => {}
    }
    // hyper would drop a head that is half received. The reply to that request closes the connection.
    if !is_owed_reply.load(Relaxed) {
        connection.as_mut().graceful_shutdown();
    }
    let _ = connection.await;
}
