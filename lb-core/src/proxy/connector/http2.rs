//! An HTTP/2 connection to a server, shared by many requests.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    io,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
    time::Duration,
};

use http::{Request, Response};
use hyper::{
    body::{Body, Incoming},
    client::conn::{
        TrySendError,
        http2::{Builder, SendRequest},
    },
    rt::Executor,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    task::spawn_local,
    time::{Instant, sleep},
};

use super::{SendError, Target, dial::ConnectionInfo};
use crate::{
    config::Protocol,
    http::{HTTP2_STREAM_WINDOW, MAX_HEAD_BYTES, MAX_HTTP2_STREAMS},
    net::{error, socket::WriteBatch},
    proxy::body::{BodyError, BoxedBody, NextFrame},
};

/// Without pings, a server that vanished without a reset would keep getting new streams. gRPC servers
/// disconnect clients that ping more often than this.
const PING_INTERVAL: Duration = Duration::from_secs(5 * 60);

/// The connection closes once it has been dropped and its last stream has ended.
pub(super) struct Connection {
    pub info: ConnectionInfo,
    sender: SendRequest<BoxedBody>,
    streams: Cell<usize>,
    /// Returns the server's limit on streams, or 0 while it is unknown. Beyond the limit, a request
    /// would be refused, or would wait behind streams that may never end.
    max_streams: Box<dyn Fn() -> usize>,
    opened: Instant,
    last_used: Cell<Instant>,
}

impl Connection {
    pub async fn open(target: &Target<'_>, write_batch: &Rc<WriteBatch>) -> io::Result<Rc<Self>> {
        let deadline = Instant::now() + target.connect_timeout;
        let (stream, info) = target.dial_http(Protocol::Http2, write_batch).await?;
        let (sender, connection) = Builder::new(LocalExecutor)
            .initial_max_send_streams(0)
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_INTERVAL)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .initial_stream_window_size(HTTP2_STREAM_WINDOW)
            // The connection's window covers all streams, so a slow client blocks no other stream.
            .initial_connection_window_size(HTTP2_STREAM_WINDOW * MAX_HTTP2_STREAMS)
            .max_send_buf_size(HTTP2_STREAM_WINDOW as usize)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        let connection = Rc::new(RefCell::new(connection));
        let alive = Rc::downgrade(&connection);
        let max_streams =
            Box::new(move || alive.upgrade().map_or(0, |c| c.borrow().current_max_send_streams()));
        spawn_local(poll_fn(move |context| Pin::new(&mut *connection.borrow_mut()).poll(context)));
        // The limit arrives in the server's SETTINGS frame. hyper does not signal that, so poll for it.
        let mut pause = Duration::from_micros(500);
        while max_streams() == 0 {
            if sender.is_closed() {
                return Err(io::Error::other("no valid HTTP/2 reply"));
            }
            if Instant::now() >= deadline {
                return Err(error::timed_out(target.connect_timeout));
            }
            sleep(pause).await;
            pause += pause / 4;
        }
        let (streams, opened) = (Cell::new(0), Instant::now());
        Ok(Rc::new(Self {
            info,
            sender,
            streams,
            max_streams,
            opened,
            last_used: Cell::new(opened),
        }))
    }

    pub fn has_room(&self) -> bool {
        !self.sender.is_closed()
            && self.streams.get() < (self.max_streams)().min(MAX_HTTP2_STREAMS as usize)
    }

    pub fn is_worth_keeping(&self, now: Instant, idle_timeout: Duration) -> bool {
        !self.sender.is_closed()
            && (self.streams.get() > 0 || now < self.last_used.get() + idle_timeout)
    }

    pub fn stream(self: &Rc<Self>) -> Box<Stream> {
        self.streams.update(|streams| streams + 1);
        Box::new(Stream { connection: self.clone(), body: None })
    }
}

/// A stream that is reserved for one request.
pub(super) struct Stream {
    connection: Rc<Connection>,
    body: Option<Incoming>,
}

impl Stream {
    pub fn is_newer_than(&self, time: Instant) -> bool {
        self.connection.opened >= time
    }

    pub async fn send(&mut self, request: Request<BoxedBody>) -> Result<Response<()>, SendError> {
        let sent = self.connection.sender.clone().try_send_request(request).await;
        Ok(sent.map_err(|failure| classify(&failure))?.map(|body| self.body = Some(body)))
    }

    pub fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<NextFrame> {
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        Pin::new(body).poll_frame(context).map_err(BodyError::from)
    }

    pub fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }
}

fn classify<T>(failure: &TrySendError<T>) -> SendError {
    let Some(error) = error::find_source::<h2::Error>(failure.error()) else {
        return if failure.message().is_some() {
            SendError::NotProcessed
        } else {
            SendError::Closed
        };
    };
    match (error.is_remote(), error.reason()) {
        // RFC 9113 §8.7: these two promise that the server has not acted on the request.
        (true, Some(h2::Reason::REFUSED_STREAM)) => SendError::NotProcessed,
        (true, Some(h2::Reason::NO_ERROR)) if error.is_go_away() => SendError::NotProcessed,
        _ if error.is_library() => SendError::Malformed,
        _ if error.is_reset() => SendError::Aborted,
        _ => SendError::Closed,
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.connection.streams.update(|streams| streams - 1);
        self.connection.last_used.set(Instant::now());
    }
}

#[derive(Clone)]
struct LocalExecutor;

impl<F: Future + 'static> Executor<F> for LocalExecutor {
    fn execute(&self, future: F) {
        spawn_local(future);
    }
}
