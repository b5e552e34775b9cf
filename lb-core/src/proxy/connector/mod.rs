//! Connections to servers.

mod dial;
mod http1;
mod http2;
mod idle_pool;

use std::{
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
pub(crate) use dial::Dial;
use http::Response;
use hyper::body::Frame;
pub(crate) use idle_pool::ConnectionPool;
use tokio::time::Instant;

use super::{
    BodyError,
    downstream::Interim,
    pipeline::request_body::{RequestBody, RequestBodyBuffer},
};
use crate::{http::request::RequestHead, net::socket::Socket, upstream::Backend};

/// Why a request that had a connection got no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoReply {
    /// The server cannot have acted on it.
    Unseen,
    /// The connection ended without a byte of reply.
    Closed,
    /// The server began a reply and broke off, or reset the stream.
    Failed,
    ParseError,
}

/// A connection, or a stream on one, that is in use. Dropping it ends it.
pub(crate) struct ServerConnection {
    link: Link,
    was_reused: bool,
    home: Rc<ConnectionPool>,
}

enum Link {
    Http1(Box<http1::Connection>),
    Http2(Box<http2::Stream>),
}

impl ServerConnection {
    pub fn was_reused(&self) -> bool {
        self.was_reused
    }

    /// Returns the reply's head. Its body comes from [`Self::poll_frame`].
    pub async fn send(
        &mut self,
        request: &RequestHead<'_>,
        backend: &Backend,
        body: RequestBody,
        interim: Option<&Interim>,
    ) -> Result<Response<()>, NoReply> {
        match &mut self.link {
            Link::Http1(connection) => {
                request.write_http1(backend, &body, connection.head_buffer());
                connection.exchange(&request.method, body, interim).await
            }
            // Boxed, so that HTTP/1 requests do not carry its size.
            Link::Http2(stream) => Box::pin(stream.exchange(request.to_http2(backend, body))).await,
        }
    }

    pub fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match &mut self.link {
            Link::Http1(connection) => connection.poll_frame(context),
            Link::Http2(stream) => stream.poll_frame(context),
        }
    }

    pub fn is_end_stream(&self) -> bool {
        match &self.link {
            Link::Http1(connection) => connection.is_end_stream(),
            Link::Http2(stream) => stream.is_end_stream(),
        }
    }

    /// Waits for the end of an upload that its server has already answered.
    pub async fn until_sent(&mut self, upload: &RequestBodyBuffer) {
        match &mut self.link {
            Link::Http1(connection) => connection.until_sent().await,
            // hyper sends it from a task that gives no word of its end.
            Link::Http2(_) => {
                while upload.is_being_sent() {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }

    /// After a 101: the socket, and what the server has already sent on it.
    pub fn into_tunnel(self) -> Option<(Socket, Bytes)> {
        let Link::Http1(connection) = self.link else { return None };
        connection.into_tunnel()
    }

    /// Keeps the connection for a later request to `backend`, if it can carry one.
    pub fn keep_for(self, backend: &Arc<Backend>, now: Instant) {
        if let Link::Http1(mut connection) = self.link
            && connection.rest()
        {
            self.home.keep(backend, connection, now);
        }
    }
}
