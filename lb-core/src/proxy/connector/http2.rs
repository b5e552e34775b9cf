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

use bytes::Bytes;
use http::{Request, Response};
use hyper::{
    body::{Body, Frame, Incoming},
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

use super::{Dial, NoReply, dial::Destination};
use crate::{
    config::Protocol,
    http::MAX_HEAD_BYTES,
    net::error,
    proxy::{BodyError, MAX_STREAMS, STREAM_WINDOW, pipeline::request_body::RequestBody},
};

/// A server that has vanished without a reset would otherwise keep getting new streams. gRPC servers
/// hang up on clients that ping more often than this.
const PING_EVERY: Duration = Duration::from_secs(5 * 60);

/// It closes when it is dropped and its last stream has ended.
pub(super) struct Connection {
    pub to: Destination,
    sender: SendRequest<RequestBody>,
    streams: Cell<usize>,
    /// The server's limit, or 0 while that is not known. Past it a request would be refused, or wait
    /// behind streams that may never end.
    most_streams: Box<dyn Fn() -> usize>,
    opened: Instant,
    last_used: Cell<Instant>,
}

impl Connection {
    pub async fn open(dial: Dial<'_>) -> io::Result<Rc<Self>> {
        let (within, deadline) = (dial.within, Instant::now() + dial.within);
        let (stream, to) = dial.for_http(Protocol::Http2).await?;
        let (sender, connection) = Builder::new(OnThisThread)
            .initial_max_send_streams(0)
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_EVERY)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            // Room for all, so that a stream whose client is slow holds up no other.
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
            .max_send_buf_size(STREAM_WINDOW as usize)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        let connection = Rc::new(RefCell::new(connection));
        let alive = Rc::downgrade(&connection);
        let most_streams =
            Box::new(move || alive.upgrade().map_or(0, |c| c.borrow().current_max_send_streams()));
        spawn_local(poll_fn(move |context| Pin::new(&mut *connection.borrow_mut()).poll(context)));
        // The limit comes in the server's SETTINGS, of whose arrival hyper gives no word.
        let mut pause = Duration::from_micros(500);
        while most_streams() == 0 {
            if sender.is_closed() {
                return Err(io::Error::other("no valid HTTP/2 reply"));
            }
            if Instant::now() >= deadline {
                return Err(error::timed_out(within));
            }
            sleep(pause).await;
            pause += pause / 4;
        }
        let (streams, opened) = (Cell::new(0), Instant::now());
        Ok(Rc::new(Self {
            to,
            sender,
            streams,
            most_streams,
            opened,
            last_used: Cell::new(opened),
        }))
    }

    pub fn has_room(&self) -> bool {
        !self.sender.is_closed()
            && self.streams.get() < (self.most_streams)().min(MAX_STREAMS as usize)
    }

    pub fn is_worth_keeping(&self, now: Instant, keep_idle: Duration) -> bool {
        !self.sender.is_closed()
            && (self.streams.get() > 0 || now < self.last_used.get() + keep_idle)
    }

    pub fn stream(self: &Rc<Self>) -> Box<Stream> {
        self.streams.update(|streams| streams + 1);
        Box::new(Stream { connection: self.clone(), reply: None })
    }
}

/// One request's place on a connection.
pub(super) struct Stream {
    connection: Rc<Connection>,
    reply: Option<Incoming>,
}

impl Stream {
    pub fn is_newer_than(&self, time: Instant) -> bool {
        self.connection.opened >= time
    }

    pub async fn exchange(
        &mut self,
        request: Request<RequestBody>,
    ) -> Result<Response<()>, NoReply> {
        let sent = self.connection.sender.clone().try_send_request(request).await;
        Ok(sent.map_err(|failure| why(&failure))?.map(|body| self.reply = Some(body)))
    }

    pub fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let Some(reply) = &mut self.reply else { return Poll::Ready(None) };
        Pin::new(reply).poll_frame(context).map_err(BodyError::from)
    }

    pub fn is_end_stream(&self) -> bool {
        self.reply.as_ref().is_none_or(Body::is_end_stream)
    }
}

fn why<T>(failure: &TrySendError<T>) -> NoReply {
    let Some(error) = error::find_source::<h2::Error>(failure.error()) else {
        return if failure.message().is_some() { NoReply::Unseen } else { NoReply::Closed };
    };
    match (error.is_remote(), error.reason()) {
        // RFC 9113 §8.7: these two promise that the server has not acted on the request.
        (true, Some(h2::Reason::REFUSED_STREAM)) => NoReply::Unseen,
        (true, Some(h2::Reason::NO_ERROR)) if error.is_go_away() => NoReply::Unseen,
        _ if error.is_library() => NoReply::ParseError,
        _ if error.is_reset() => NoReply::Failed,
        _ => NoReply::Closed,
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.connection.streams.update(|streams| streams - 1);
        self.connection.last_used.set(Instant::now());
    }
}

#[derive(Clone)]
struct OnThisThread;

impl<F: Future + 'static> Executor<F> for OnThisThread {
    fn execute(&self, future: F) {
        spawn_local(future);
    }
}
