//! Gets a connection to a server, from the pool or new, and sends one request on it.

use std::{
    cell::Cell,
    io,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::Response;
use hyper::body::Body;
use tokio::time::{Instant, sleep, timeout};

use super::{
    ConnectError, SendError, Target, dial::ConnectionInfo, http1, http2, idle_pool::ConnectionPool,
};
use crate::{
    config::Protocol,
    http::{grpc, request::RequestHead},
    net::{
        self,
        socket::{Socket, WriteBatch},
    },
    proxy::{
        body::{BoxedBody, NextFrame},
        error::ProxyError,
    },
    upstream::Backend,
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

/// Each worker has one connector, and so one pool of connections.
pub(in crate::proxy) struct Connector {
    pool: ConnectionPool,
    write_batch: Rc<WriteBatch>,
}

impl Connector {
    pub fn new(write_batch: Rc<WriteBatch>) -> Rc<Self> {
        Rc::new(Self { pool: ConnectionPool::default(), write_batch })
    }

    /// Closes pooled connections as they expire. It never returns.
    pub async fn sweep(self: Rc<Self>) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            self.pool.close_expired(Instant::now());
        }
    }

    /// Frees some file descriptors for other work. Returns false if no connection is idle.
    pub fn close_oldest_idle(&self) -> bool {
        self.pool.close_oldest_idle()
    }

    /// Frees file descriptors when the process has run out of them.
    pub fn close_idle(&self) {
        self.pool.close_idle();
    }

    /// Closes the connections to a server whose owner has gone. `server` is a [`Backend::key`].
    pub fn close_orphaned(&self, server: u64) {
        self.pool.close_orphaned(server);
    }

    /// A connection from the pool, if there is one.
    pub fn reuse(
        self: &Rc<Self>,
        target: &Target,
        protocol: Protocol,
        now: Instant,
    ) -> Option<ServerConnection> {
        let transport = match protocol {
            Protocol::Http1 => Transport::Http1(self.pool.take_http1(target, now)?),
            Protocol::Http2 => Transport::Http2(self.pool.reserve_http2_stream(target)?),
        };
        Some(self.wrap(transport, true))
    }

    /// Opens a connection. For HTTP/2, the request may share a connection that another request
    /// opens at the same time. With `must_be_new`, it shares none that is older than this call.
    ///
    /// The connect timeout covers every step, including the wait for another request's connection.
    pub async fn connect(
        self: &Rc<Self>,
        target: &Target<'_>,
        protocol: Protocol,
        must_be_new: bool,
    ) -> Result<ServerConnection, ConnectError> {
        let was_accepted = Cell::new(false);
        let dial = async {
            let (socket, info) = target.dial_tcp(&self.write_batch).await?;
            was_accepted.set(true);
            target.start_tls(&socket, protocol).await?;
            Ok((socket, info))
        };
        let connect = async {
            if protocol == Protocol::Http2 {
                return Box::pin(self.connect_http2(target, must_be_new, dial)).await;
            }
            let (socket, info) = dial.await?;
            Ok(self.wrap(Transport::Http1(http1::Connection::new(socket, info)), false))
        };
        let connected = target.backend.stall_clock().timeout(target.connect_timeout, connect).await;
        connected
            .unwrap_or_else(|| Err(net::error::timed_out(target.connect_timeout)))
            .map_err(|cause| ConnectError { cause, was_accepted: was_accepted.get() })
    }

    async fn connect_http2(
        self: &Rc<Self>,
        target: &Target<'_>,
        must_be_new: bool,
        dial: impl Future<Output = io::Result<(Socket, ConnectionInfo)>>,
    ) -> io::Result<ServerConnection> {
        let lock = self.pool.http2_connect_lock(target);
        let began = Instant::now();
        // A request stops waiting for another's connect after a third of its own timeout.
        let _guard = timeout(target.connect_timeout / 3, lock.lock()).await;
        let stream = self.pool.reserve_http2_stream(target);
        if let Some(stream) = stream.filter(|stream| !must_be_new || stream.is_newer_than(began)) {
            return Ok(self.wrap(Transport::Http2(stream), !must_be_new));
        }
        let (socket, info) = dial.await?;
        let connection = http2::Connection::handshake(socket, info, target.backend).await?;
        self.pool.add_http2(target.backend, connection.clone());
        Ok(self.wrap(Transport::Http2(connection.stream()), false))
    }

    /// Opens a plain TCP connection, for a stream listener. It is never pooled.
    pub async fn connect_tcp(&self, target: &Target<'_>) -> io::Result<Socket> {
        Ok(target.dial_tcp(&self.write_batch).await?.0)
    }

    /// Takes the server out of rotation, unless the balancer itself has run out of resources.
    pub fn on_connect_error(&self, error: &io::Error, backend: &Backend) -> ProxyError {
        if net::error::is_local(error) {
            self.close_idle();
            return ProxyError::Overloaded;
        }
        backend.mark_connect_failed(error);
        match error.kind() {
            io::ErrorKind::TimedOut => ProxyError::ConnectTimeout,
            _ => ProxyError::ConnectFailed,
        }
    }

    fn wrap(self: &Rc<Self>, transport: Transport, was_reused: bool) -> ServerConnection {
        ServerConnection { transport, was_reused, connector: self.clone() }
    }
}

/// An HTTP/1 connection or an HTTP/2 stream that one request is using. Dropping it closes the
/// connection or resets the stream.
pub(in crate::proxy) struct ServerConnection {
    transport: Transport,
    was_reused: bool,
    connector: Rc<Connector>,
}

enum Transport {
    Http1(Box<http1::Connection>),
    Http2(Box<http2::Stream>),
}

impl ServerConnection {
    pub fn was_reused(&self) -> bool {
        self.was_reused
    }

    /// Sends the request, and returns the head of the final response. Its body comes from
    /// [`Self::poll_frame`]. `on_interim` gets each 1xx response of an HTTP/1 server. An HTTP/2
    /// server is told the time that is left until `grpc_deadline`.
    pub async fn send(
        &mut self,
        backend: &Backend,
        head: &RequestHead<'_>,
        body: BoxedBody,
        grpc_deadline: Option<Instant>,
        on_interim: &dyn Fn(Response<()>),
    ) -> Result<Response<()>, SendError> {
        match &mut self.transport {
            Transport::Http1(connection) => {
                head.write_http1(
                    body.size_hint().exact(),
                    || backend.own_host(),
                    connection.head_buffer(),
                );
                connection.send(&head.method, body, on_interim).await
            }
            Transport::Http2(stream) => {
                let mut head = head.to_http2(
                    body.size_hint().exact(),
                    &backend.http_scheme(),
                    || backend.own_host(),
                    || backend.host_header(),
                );
                if let Some(deadline) = grpc_deadline {
                    grpc::set_timeout(head.headers_mut(), deadline - Instant::now());
                }
                // Boxed, so that the future of an HTTP/1 request stays small.
                let send = Box::pin(stream.send(head, body));
                send.await
            }
        }
    }

    pub fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<NextFrame> {
        match &mut self.transport {
            Transport::Http1(connection) => connection.poll_frame(context),
            Transport::Http2(stream) => stream.poll_frame(context),
        }
    }

    pub fn is_end_stream(&self) -> bool {
        match &self.transport {
            Transport::Http1(connection) => connection.is_end_stream(),
            Transport::Http2(stream) => stream.is_end_stream(),
        }
    }

    /// Whether all of a body with a known length has been read, even if its stream is still open.
    pub fn has_read_declared_length(&self) -> bool {
        match &self.transport {
            Transport::Http1(connection) => connection.is_end_stream(),
            Transport::Http2(stream) => stream.has_read_declared_length(),
        }
    }

    /// Waits for the end of a request body that the server has already answered.
    pub async fn wait_until_sent(&mut self) {
        match &mut self.transport {
            Transport::Http1(connection) => connection.wait_until_sent().await,
            Transport::Http2(stream) => stream.wait_until_sent().await,
        }
    }

    /// Ends a request whose response has not come in time. A shared connection is then checked.
    pub fn close_after_timeout(self) {
        if let Transport::Http2(mut stream) = self.transport {
            stream.mark_timed_out();
        }
    }

    /// After a 101, returns the socket and the bytes that the server has already sent on it.
    pub fn into_upgraded(self) -> Option<(Socket, Bytes)> {
        let Transport::Http1(connection) = self.transport else { return None };
        connection.into_upgraded()
    }

    /// Returns the connection to the pool, if it can carry another request.
    pub fn release(self, backend: &Arc<Backend>, now: Instant) {
        if let Transport::Http1(mut connection) = self.transport
            && connection.reset_for_reuse()
        {
            self.connector.pool.put_http1(backend, connection, now);
        }
    }
}
