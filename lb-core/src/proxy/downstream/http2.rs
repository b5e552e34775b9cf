//! Serves an HTTP/2 connection. Each stream is a task of its own, and is routed and balanced by itself.
//!
//! This uses h2 directly, because hyper's server cannot send 1xx responses.

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::pin,
    rc::Rc,
    task::{Context, Poll, ready},
    time::Duration,
};

use h2::{Reason, server::Builder};
use tokio::{
    task::spawn_local,
    time::{Instant, timeout},
};

use super::{
    http2_resets::ResetCounter,
    http2_socket::{Http2Socket, Input},
    http2_stream,
    linger::{self, SEND_TIMEOUT},
    server::{HttpServer, KEEP_ALIVE_TIMEOUT},
    socket::ClientSocket,
};
use crate::{
    http::{HTTP2_STREAM_WINDOW, MAX_HEAD_BYTES, MAX_HTTP2_STREAMS},
    metrics::Limit,
    net::socket::Socket,
    proxy::{client::Client, idle_timer::IdleTimer, telemetry::RecordedBytes},
};

/// How long an idle client has to acknowledge a GOAWAY.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(2);
/// A client sends WINDOW_UPDATEs while it reads what its own kernel has buffered, and they would fail
/// on a closed connection. It is taken to have finished once it has been silent for this long.
const SILENCE_BEFORE_CLOSE: Duration = Duration::from_secs(5);

/// Sets every limit that h2 lets a server set, so that none changes with h2's version.
fn builder() -> Builder {
    const STREAMS: usize = MAX_HTTP2_STREAMS as usize;
    let mut builder = Builder::new();
    builder
        .max_concurrent_streams(MAX_HTTP2_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        // These two are the protocol's defaults. Larger values cost memory on every connection.
        .max_frame_size(16 * 1024)
        .header_table_size(4096)
        .initial_window_size(HTTP2_STREAM_WINDOW)
        // The connection's window covers all streams, so a slow server blocks no other stream.
        .initial_connection_window_size(HTTP2_STREAM_WINDOW * MAX_HTTP2_STREAMS)
        .max_send_buffer_size(HTTP2_STREAM_WINDOW as usize)
        // A client may cancel all its streams twice over before this worker gets to them.
        .max_pending_accept_reset_streams(2 * STREAMS)
        // Frames that were already on their way to a stream that the balancer has reset are ignored
        // for this many streams, and for this long. After that they count as errors.
        .max_concurrent_reset_streams(4 * STREAMS)
        .reset_stream_duration(Duration::from_secs(5))
        // This many malformed streams in the life of a connection end it.
        .max_local_error_reset_streams(Some(4 * STREAMS))
        // h2 would end the connection when too many small DATA frames are queued. That queue is
        // bounded without it: `Http2Socket` yields, and each stream's `Upload` then empties the queue.
        .data_frame_budget(usize::MAX);
    builder
}

pub(super) async fn serve(server: &Rc<HttpServer>, client: &Rc<Client>, socket: ClientSocket) {
    let (stream, socket) = (socket.stream.clone(), Http2Socket::new(socket));
    let input = socket.input.clone();
    let handshake = builder().handshake(socket);
    let Ok(Ok(h2)) = timeout(server.pipeline.max_request_head_timeout(), handshake).await else {
        return;
    };
    let timer = IdleTimer::new();
    let now = timer.last_activity();
    let mut connection = Connection {
        server,
        client,
        h2,
        stream: &stream,
        input,
        timer,
        resets: Rc::new(ResetCounter::new(now).into()),
        next_check: now + KEEP_ALIVE_TIMEOUT,
        goaway_sent: None,
        last_read: now,
    };
    let end = poll_fn(|context| connection.poll(context)).await;
    let last_activity = connection.last_read.max(connection.timer.last_activity());
    drop(connection);
    match end {
        End::Graceful => {
            linger::close(stream, last_activity + SILENCE_BEFORE_CLOSE, SILENCE_BEFORE_CLOSE).await
        }
        End::Flood | End::Error => {
            if end == End::Flood {
                Limit::Http2Flood.reached();
            }
            // The client gets just enough time to read the GOAWAY that says why.
            let _ = timeout(GOAWAY_TIMEOUT, linger::linger(stream)).await;
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Graceful,
    Flood,
    Error,
}

struct Connection<'a> {
    server: &'a Rc<HttpServer>,
    client: &'a Rc<Client>,
    h2: h2::server::Connection<Http2Socket, RecordedBytes>,
    stream: &'a Socket,
    input: Rc<Input>,
    /// Only streams count as activity. PINGs and other frames do not keep the connection open.
    timer: Rc<IdleTimer>,
    resets: Rc<RefCell<ResetCounter>>,
    next_check: Instant,
    goaway_sent: Option<Instant>,
    /// The last sign since the GOAWAY that the client is still reading.
    last_read: Instant,
}

impl Connection<'_> {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<End> {
        self.input.bytes_this_turn.set(0);
        loop {
            let end = self.poll_accept(context);
            if self.goaway_sent.is_some() && self.input.bytes_this_turn.get() > 0 {
                self.last_read = Instant::now();
            }
            if end.is_ready() {
                return end;
            }
            let must_go_away = self.goaway_sent.is_none() && self.server.shutdown.is_closing();
            if !must_go_away {
                ready!(self.timer.poll_until(context, self.next_check));
            }
            let now = Instant::now();
            let idle_since = if self.timer.is_active() { now } else { self.timer.last_activity() };
            let goaway_sent = self.goaway_sent;
            self.next_check = match goaway_sent {
                None if !must_go_away && now < idle_since + KEEP_ALIVE_TIMEOUT => {
                    idle_since + KEEP_ALIVE_TIMEOUT
                }
                None => {
                    self.h2.graceful_shutdown();
                    // Bytes that the kernel holds are lost if the process exits. With few of those,
                    // the access log is right about a response that the end of the grace period cuts.
                    self.stream.limit_unsent();
                    self.goaway_sent = Some(now);
                    now + GOAWAY_TIMEOUT
                }
                Some(sent) if now < sent.max(idle_since) + self.timeout_after_goaway(now) => {
                    now + GOAWAY_TIMEOUT / 4
                }
                Some(_) => return self.abort(context, Reason::NO_ERROR, End::Graceful),
            };
        }
    }

    /// Drives the connection, and starts a task for each new stream.
    fn poll_accept(&mut self, context: &mut Context<'_>) -> Poll<End> {
        while !self.resets.borrow().is_flood() {
            let accepted = ready!(pin!(self.h2.accept()).poll(context));
            let (request, sender) = match accepted {
                Some(Ok(accepted)) => accepted,
                None => return Poll::Ready(End::Graceful),
                Some(Err(error)) => {
                    let is_flood =
                        error.is_library() && error.reason() == Some(Reason::ENHANCE_YOUR_CALM);
                    return Poll::Ready(if is_flood { End::Flood } else { End::Error });
                }
            };
            self.resets.borrow_mut().count_opened();
            let (server, client) = (self.server.clone(), self.client.clone());
            let (active, resets) = (self.timer.activate(), self.resets.clone());
            spawn_local(http2_stream::serve(server, client, request, sender, active, resets));
        }
        self.abort(context, Reason::ENHANCE_YOUR_CALM, End::Flood)
    }

    /// How long a connection with no request in progress stays open after its GOAWAY.
    fn timeout_after_goaway(&mut self, now: Instant) -> Duration {
        if self.h2.has_streams() || self.stream.has_unsent() {
            self.last_read = now;
            SEND_TIMEOUT
        } else if self.input.frames.get().is_mid_head() || self.stream.is_mid_record() {
            self.server.pipeline.max_request_head_timeout()
        } else {
            GOAWAY_TIMEOUT
        }
    }

    /// Sends a last GOAWAY, if the socket has room for it.
    fn abort(&mut self, context: &mut Context<'_>, reason: Reason, end: End) -> Poll<End> {
        self.h2.abrupt_shutdown(reason);
        let _ = self.h2.poll_closed(context);
        Poll::Ready(end)
    }
}
