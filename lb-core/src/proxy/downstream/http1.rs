//! Serves HTTP/1.0 and HTTP/1.1 requests, with hyper.

use std::{
    cell::Cell, convert::Infallible, future::poll_fn, pin::Pin, rc::Rc, task::Poll, time::Duration,
};

use http::{
    HeaderValue, Request, Response, StatusCode, Version,
    header::{CONNECTION, CONTENT_LENGTH},
};
use hyper::{
    body::{Body, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use super::{
    head_scan::HeadScan,
    http1_state::{HeaderLimit, Http1State},
    linger,
    server::{HttpServer, KEEP_ALIVE_TIMEOUT},
    socket::ClientSocket,
};
use crate::{
    http::{MAX_HEAD_BYTES, MAX_HEADERS},
    proxy::{
        body::BoxedBody,
        client::Client,
        error::ProxyError,
        pipeline::{RequestSource, ResponseBody},
        shutdown::OnDrop,
    },
};

/// A client that has closed only its sending side looks the same as one that has gone. Its request
/// continues until there has been no activity for this long.
const HALF_CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// hyper holds about 20 KiB for each connection, and setting hyper up again adds 5% to the cost of a
/// request. So each worker lets this many idle connections keep hyper's buffers.
const MAX_BUFFER_PERMITS: u32 = 128;
/// How long an idle connection keeps hyper's buffers.
const BUFFER_TIMEOUT: Duration = Duration::from_secs(1);
/// The most that hyper buffers in each direction. It must hold the largest head.
const MAX_BUFFER_BYTES: usize = 400 * 1024;

/// Lets an idle connection keep hyper's buffers. It is taken after every request, so it uses a
/// counter of the worker's own and no atomic.
struct BufferPermit<'a>(&'a Cell<u32>);

impl<'a> BufferPermit<'a> {
    fn try_acquire(taken: &'a Cell<u32>) -> Option<Self> {
        (taken.get() < MAX_BUFFER_PERMITS).then(|| {
            taken.update(|count| count + 1);
            Self(taken)
        })
    }
}

impl Drop for BufferPermit<'_> {
    fn drop(&mut self) {
        self.0.update(|count| count - 1);
    }
}

/// Why hyper has stopped serving the connection.
enum Exit {
    Finished(hyper::Result<()>),
    Reset,
    TimedOut,
    TooManyHeaders,
    Idle,
}

/// Serves requests until the connection ends, and then returns `None`. Returns the socket if the
/// connection is still open but hyper's state has been dropped, as when the client is idle.
pub(super) async fn serve(
    server: &HttpServer,
    client: &Rc<Client>,
    state: &Http1State,
    socket: ClientSocket,
) -> Option<ClientSocket> {
    let (exit, mut socket) = serve_requests(server, client, state, socket).await;
    if let Exit::TooManyHeaders = exit {
        state.header_limit.set(HeaderLimit::Raised);
        state.head.update(HeadScan::rewound);
    }
    if let Exit::TooManyHeaders | Exit::Idle = exit {
        socket.unread = socket.unread.slice_ref(socket.unread.trim_ascii_start());
        return Some(socket);
    }

    let is_mid_head = !state.timer.is_active() && state.head.get().began.is_some();
    // These futures are boxed, so that the future of an ordinary connection stays small.
    match (exit, state.tunnel.take()) {
        (Exit::Finished(Ok(())), Some(tunnel)) => {
            Box::pin(tunnel.run(socket.without_http1())).await
        }
        (Exit::Finished(Ok(())), None) => {
            // Unread bytes are the rest of a body, or pipelined requests. More may be on their way.
            let may_send_more = state.timer.has_unread_body() || !socket.unread.is_empty();
            if may_send_more {
                let earliest = Instant::now() + linger::IDLE_TIMEOUT;
                Box::pin(linger::close(socket.stream, earliest, linger::IDLE_TIMEOUT)).await
            } else if state.defers_shutdown.get() {
                Box::pin(linger::close_idle(socket.stream)).await
            }
        }
        // hyper has already sent a 400 or a 431.
        (Exit::Finished(Err(error)), _) if error.is_parse() => {
            Box::pin(linger::linger(socket.stream)).await
        }
        // Reset the connection, because the client would take a normal close for the end of the body.
        _ if state.ends_by_closing.get() => socket.stream.reset_at_close(),
        (Exit::TimedOut, _) if is_mid_head => {
            Box::pin(linger::reject(socket.stream, ProxyError::HeadTimeout)).await
        }
        (Exit::TimedOut, _) if !state.timer.is_active() && !state.is_mid_write.get() => {
            Box::pin(linger::close_idle(socket.stream)).await
        }
        _ => {}
    }
    None
}

/// Runs hyper on the socket. The socket comes back with any bytes that hyper has read but not used.
async fn serve_requests(
    server: &HttpServer,
    client: &Rc<Client>,
    state: &Http1State,
    socket: ClientSocket,
) -> (Exit, ClientSocket) {
    let service =
        service_fn(|request| handle_request(server, request_source(client, state), state, request));
    let stream = socket.stream.clone();
    let mut connection = builder(state).serve_connection(TokioIo::new(socket), service);
    let _reset = OnDrop(|| {
        if server.shutdown.is_aborted() && state.ends_by_closing.get() {
            stream.reset_at_close();
        }
    });

    let mut has_seen_half_close = false;
    let mut buffer_permit = None;
    let head_timeout = server.pipeline.max_request_head_timeout();
    let exit = poll_fn(|context| {
        // hyper's own graceful shutdown is not used, because it drops a head that is half received.
        let closing_timeout = server.shutdown.idle_timeout();
        state.defers_shutdown.set(server.shutdown.is_stopping());
        if let Poll::Ready(outcome) = Pin::new(&mut connection).poll(context) {
            return Poll::Ready(Exit::Finished(outcome));
        }
        if state.header_limit.get() == HeaderLimit::Exceeded && !state.is_mid_write.get() {
            return Poll::Ready(Exit::TooManyHeaders);
        }
        if state.timer.is_active() {
            match stream.poll_closed(context) {
                Poll::Ready(Ok(())) => state.is_half_closed.set(true),
                Poll::Ready(Err(_)) => return Poll::Ready(Exit::Reset),
                Poll::Pending => {}
            }
        }
        // The socket hid the half-close during the request. Poll hyper again, so that it sees it now.
        if state.is_half_closed.get() && !state.timer.is_active() && !has_seen_half_close {
            has_seen_half_close = true;
            context.waker().wake_by_ref();
        }
        if state.is_between_requests() {
            buffer_permit =
                buffer_permit.take().or_else(|| BufferPermit::try_acquire(&server.buffer_permits));
            if buffer_permit.is_none() || closing_timeout.is_some() {
                return Poll::Ready(Exit::Idle);
            }
            let until = state.timer.last_activity() + BUFFER_TIMEOUT;
            return state.timer.poll_until(context, until).map(|()| Exit::Idle);
        }
        // A long response must not keep a permit from the connections that are between requests.
        buffer_permit = None;
        let Some(deadline) = deadline(state, head_timeout, closing_timeout) else {
            return Poll::Pending;
        };
        state.timer.poll_until(context, deadline).map(|()| Exit::TimedOut)
    })
    .await;

    let http1::Parts { io, read_buf, .. } = connection.into_parts();
    let mut socket = io.into_inner();
    socket.unread = [read_buf, socket.unread].concat().into();
    (exit, socket)
}

fn builder(state: &Http1State) -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder
        // Otherwise hyper watches for a disconnect by reading, into a new buffer for every request.
        .half_close(true)
        // The connection's own timer applies all timeouts.
        .header_read_timeout(None)
        .max_header_size(MAX_HEAD_BYTES)
        .max_buf_size(MAX_BUFFER_BYTES)
        // hyper then consumes a body's bytes only as the socket takes them, which the log relies on.
        .writev(true);
    if state.header_limit.get() == HeaderLimit::Raised {
        builder.max_headers(MAX_HEADERS);
    }
    builder
}

/// This must run as soon as hyper has parsed a head, before hyper reads any more from the socket.
fn request_source<'a>(client: &'a Rc<Client>, state: &'a Http1State) -> RequestSource<'a> {
    let head = state.head.take();
    state.has_had_request.set(true);
    state.timer.set_timeout(None);
    RequestSource {
        client,
        other_requests: 0,
        active: state.timer.activate(),
        interim: state,
        head_duration: head
            .began
            .map_or(Duration::ZERO, |began| state.timer.last_activity() - began),
        had_length: head.has_length,
    }
}

/// Passes the request to the pipeline, and then decides whether the connection stays open.
async fn handle_request(
    server: &HttpServer,
    source: RequestSource<'_>,
    state: &Http1State,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, Infallible> {
    let version = request.version();
    let mut response = server.pipeline.handle(&source, request.map(BoxedBody::new)).await;
    let ends_by_closing = version == Version::HTTP_10 && !has_known_length(&response);
    state.ends_by_closing.set(ends_by_closing);
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        state.tunnel.replace(response.body_mut().take_tunnel());
    } else if ends_by_closing || state.timer.has_unread_body() || server.shutdown.is_stopping() {
        *response.version_mut() = version;
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(response)
}

fn has_known_length(response: &Response<ResponseBody>) -> bool {
    let body = response.body();
    response.headers().contains_key(CONTENT_LENGTH)
        || body.size_hint().exact().is_some()
        || body.is_end_stream()
}

/// When the connection times out. `None` while the pipeline applies its own timeouts.
fn deadline(
    state: &Http1State,
    head_timeout: Duration,
    closing_timeout: Option<Duration>,
) -> Option<Instant> {
    let timer = &state.timer;
    match state.head.get().began {
        _ if timer.is_active() && state.is_half_closed.get() => {
            Some(timer.last_activity() + HALF_CLOSE_TIMEOUT)
        }
        _ if timer.is_active() => timer.deadline(),
        Some(began) => Some(began + head_timeout),
        None => {
            let timeout = closing_timeout.filter(|_| !state.is_mid_write.get());
            Some(timer.last_activity() + timeout.unwrap_or(KEEP_ALIVE_TIMEOUT))
        }
    }
}
