//! A client that speaks HTTP/1.0 or 1.1.

use std::{cell::Cell, future::poll_fn, pin::Pin, rc::Rc, task::Poll, time::Duration};

use http::Request;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use super::{
    Call, Client, ClientBody, ClientSocket, Http1State, KEEP_ALIVE, head_scan::HeadScan, linger,
    socket::HeaderLimit,
};
use crate::{
    http::{MAX_HEAD_BYTES, MAX_HEADERS},
    proxy::{error::ProxyError, pipeline::handler::answer},
};

/// A client that has only closed its sending side cannot be told from one that has gone. Its request
/// goes on for as long as something moves this often.
const AFTER_HALF_CLOSE: Duration = Duration::from_secs(1);
/// hyper holds some 20 KiB for a connection, and setting it up anew adds a twentieth to a request's
/// cost. So this many connections of a worker keep it between requests, for this long.
const MOST_WARM: u32 = 128;
const WARM_FOR: Duration = Duration::from_secs(1);

/// One of a worker's [`MOST_WARM`] places, until dropped. It is taken at every request, so unlike
/// a connection's `Permit` it costs no atomic.
struct BufferPermit<'a>(&'a Cell<u32>);

impl<'a> BufferPermit<'a> {
    fn take(taken: &'a Cell<u32>) -> Option<Self> {
        (taken.get() < MOST_WARM).then(|| {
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

/// Why hyper's part is over.
enum End {
    Finished(hyper::Result<()>),
    Reset,
    OutOfTime,
    OutOfRoom,
    Idle,
}

/// Serves requests until the connection ends, or has no need of hyper for now and is handed back.
pub(super) async fn serve(
    client: &Rc<Client>,
    line: &Rc<Http1State>,
    socket: ClientSocket,
) -> Option<ClientSocket> {
    let (end, mut socket) = converse(client, line, socket).await;
    if let End::OutOfRoom = end {
        line.room.set(HeaderLimit::Large);
        line.head.update(HeadScan::rewound);
    }
    if let End::OutOfRoom | End::Idle = end {
        socket.unread = socket.unread.slice_ref(socket.unread.trim_ascii_start());
        return Some(socket);
    }

    let is_mid_head = !line.timer.is_active() && line.head.get().began.is_some();
    // Each is boxed, so that an ordinary connection does not carry its size.
    match (end, line.tunnel.take()) {
        (End::Finished(Ok(())), Some(tunnel)) => {
            Box::pin(tunnel.run(ClientSocket { line: None, ..socket })).await
        }
        (End::Finished(Ok(())), None) if !line.timer.has_unread_body() => {}
        (End::Finished(Ok(())), None) => Box::pin(linger::linger(socket.stream)).await,
        // hyper has sent the 400 or 431.
        (End::Finished(Err(error)), _) if error.is_parse() => {
            Box::pin(linger::linger(socket.stream)).await
        }
        // An ordinary close would pass for the end of the body.
        _ if line.ends_by_closing.get() => {
            _ = socket.stream.with_stream(|stream| stream.set_zero_linger())
        }
        (End::OutOfTime, _) if is_mid_head => {
            Box::pin(linger::reject(socket.stream, ProxyError::SlowHead)).await;
        }
        _ => {}
    }
    None
}

/// Lets hyper serve requests. The socket comes back with whatever hyper had read and not used.
async fn converse(
    client: &Rc<Client>,
    line: &Rc<Http1State>,
    socket: ClientSocket,
) -> (End, ClientSocket) {
    let service = service_fn(|request: Request<_>| {
        answer(call(client, line), request.map(ClientBody::Http1))
    });
    let mut builder = http1::Builder::new();
    // hyper would watch for a hang-up by reading, into a new buffer for every request.
    builder.half_close(true);
    let stream = socket.stream.clone();
    if line.room.get() == HeaderLimit::Large {
        builder.max_headers(MAX_HEADERS);
    }
    let mut connection =
        builder.max_header_size(MAX_HEAD_BYTES).serve_connection(TokioIo::new(socket), service);

    let (mut is_closing_idle, mut has_seen_close) = (false, false);
    let mut buffer_permit = None;
    let longest_head = client.worker.longest_request_head();
    let end = poll_fn(|context| {
        if !is_closing_idle && client.worker.is_closing_idle.get() {
            is_closing_idle = true;
            Pin::new(&mut connection).graceful_shutdown();
        }
        if let Poll::Ready(outcome) = Pin::new(&mut connection).poll(context) {
            return Poll::Ready(End::Finished(outcome));
        }
        if line.room.get() == HeaderLimit::Wanted && !line.interim.is_mid_write.get() {
            return Poll::Ready(End::OutOfRoom);
        }
        if line.timer.is_active() {
            match stream.poll_end(context) {
                Poll::Ready(Ok(())) => line.is_half_closed.set(true),
                Poll::Ready(Err(_)) => return Poll::Ready(End::Reset),
                Poll::Pending => {}
            }
        }
        if line.is_half_closed.get() && !line.timer.is_active() && !has_seen_close {
            has_seen_close = true;
            context.waker().wake_by_ref();
        }
        if is_between_requests(line) {
            buffer_permit =
                buffer_permit.take().or_else(|| BufferPermit::take(&client.worker.warm));
            if buffer_permit.is_none() {
                return Poll::Ready(End::Idle);
            }
            let until = line.timer.last_activity() + WARM_FOR;
            return line.timer.poll_until(context, until).map(|()| End::Idle);
        }
        // A long reply must not keep the place from connections that are between requests.
        buffer_permit = None;
        let Some(deadline) = deadline(line, longest_head) else { return Poll::Pending };
        line.timer.poll_until(context, deadline).map(|()| End::OutOfTime)
    })
    .await;

    let http1::Parts { io, read_buf, .. } = connection.into_parts();
    let socket = io.into_inner();
    (end, ClientSocket { unread: [read_buf, socket.unread].concat().into(), ..socket })
}

/// Runs as hyper hands over a request, before it reads any more.
fn call(client: &Rc<Client>, line: &Rc<Http1State>) -> Call {
    let head = line.head.take();
    line.timer.set_timeout(None);
    Call {
        client: client.clone(),
        active: line.timer.hold(),
        interim: line.interim.clone(),
        line: Some(line.clone()),
        head_took: head.began.map_or(Duration::ZERO, |began| line.timer.last_activity() - began),
        had_length: head.has_length,
    }
}

/// hyper has written all of a reply and read all of its request, so a new hyper could take over.
fn is_between_requests(line: &Http1State) -> bool {
    !line.timer.is_active()
        && !line.timer.has_unread_body()
        && !line.interim.is_mid_write.get()
        && line.head.get().began.is_none()
}

fn deadline(line: &Http1State, longest_head: Duration) -> Option<Instant> {
    let timer = &line.timer;
    match line.head.get().began {
        _ if timer.is_active() && line.is_half_closed.get() => {
            Some(timer.last_activity() + AFTER_HALF_CLOSE)
        }
        _ if timer.is_active() => timer.deadline(),
        Some(began) => Some(began + longest_head),
        None => Some(timer.last_activity() + KEEP_ALIVE),
    }
}
