//! A client that speaks HTTP/1.0 or 1.1.

use std::{cell::Cell, future::poll_fn, pin::Pin, rc::Rc, task::Poll, time::Duration};

use http::Request;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use super::{
    Call, Client, ClientBody, KEEP_ALIVE, Line, Socket, head_scan::HeadScan, linger, socket::Room,
};
use crate::{
    http::{MAX_HEAD_BYTES, MAX_HEADERS},
    proxy::{error::Refusal, pipeline::handler::answer},
};

/// A client that has only closed its sending side cannot be told from one that has gone. Its request
/// goes on for as long as something moves this often.
const AFTER_HALF_CLOSE: Duration = Duration::from_secs(1);
/// hyper holds some 20 KiB for a connection, and setting it up anew adds a twentieth to a request's
/// cost. So this many connections of a worker keep it between requests, for this long.
const MOST_WARM: u32 = 128;
const WARM_FOR: Duration = Duration::from_secs(1);

/// One of a worker's [`MOST_WARM`] places, until dropped. It is taken at every request, so unlike
/// a connection's `Place` it costs no atomic.
struct Warmth<'a>(&'a Cell<u32>);

impl<'a> Warmth<'a> {
    fn take(taken: &'a Cell<u32>) -> Option<Self> {
        (taken.get() < MOST_WARM).then(|| {
            taken.update(|count| count + 1);
            Self(taken)
        })
    }
}

impl Drop for Warmth<'_> {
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
pub(super) async fn serve(client: &Rc<Client>, line: &Rc<Line>, socket: Socket) -> Option<Socket> {
    let (end, mut socket) = converse(client, line, socket).await;
    if let End::OutOfRoom = end {
        line.room.set(Room::Large);
        line.head.update(HeadScan::rewound);
    }
    if let End::OutOfRoom | End::Idle = end {
        socket.unread = socket.unread.slice_ref(socket.unread.trim_ascii_start());
        return Some(socket);
    }

    let is_mid_head = !line.vigil.is_busy() && line.head.get().began.is_some();
    // Each is boxed, so that an ordinary connection does not carry its size.
    match (end, line.tunnel.take()) {
        (End::Finished(Ok(())), Some(tunnel)) => {
            Box::pin(tunnel.run(Socket { line: None, ..socket })).await
        }
        (End::Finished(Ok(())), None) if !line.vigil.has_left_unread() => {}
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
            Box::pin(linger::turn_away(socket.stream, Refusal::SlowHead)).await;
        }
        _ => {}
    }
    None
}

/// Lets hyper serve requests. The socket comes back with whatever hyper had read and not used.
async fn converse(client: &Rc<Client>, line: &Rc<Line>, socket: Socket) -> (End, Socket) {
    let service = service_fn(|request: Request<_>| {
        answer(call(client, line), request.map(ClientBody::Http1))
    });
    let mut builder = http1::Builder::new();
    // hyper would watch for a hang-up by reading, into a new buffer for every request.
    builder.half_close(true);
    let wire = socket.stream.clone();
    if line.room.get() == Room::Large {
        builder.max_headers(MAX_HEADERS);
    }
    let mut connection =
        builder.max_header_size(MAX_HEAD_BYTES).serve_connection(TokioIo::new(socket), service);

    let (mut is_hanging_up, mut has_seen_close) = (false, false);
    let mut warmth = None;
    let longest_head = client.worker.longest_request_head();
    let end = poll_fn(|context| {
        if !is_hanging_up && client.worker.is_hanging_up.get() {
            is_hanging_up = true;
            Pin::new(&mut connection).graceful_shutdown();
        }
        if let Poll::Ready(outcome) = Pin::new(&mut connection).poll(context) {
            return Poll::Ready(End::Finished(outcome));
        }
        if line.room.get() == Room::Wanted && !line.interim.is_mid_write.get() {
            return Poll::Ready(End::OutOfRoom);
        }
        if line.vigil.is_busy() {
            match wire.poll_end(context) {
                Poll::Ready(Ok(())) => line.is_half_closed.set(true),
                Poll::Ready(Err(_)) => return Poll::Ready(End::Reset),
                Poll::Pending => {}
            }
        }
        if line.is_half_closed.get() && !line.vigil.is_busy() && !has_seen_close {
            has_seen_close = true;
            context.waker().wake_by_ref();
        }
        if is_between_requests(line) {
            warmth = warmth.take().or_else(|| Warmth::take(&client.worker.warm));
            if warmth.is_none() {
                return Poll::Ready(End::Idle);
            }
            let until = line.vigil.moved() + WARM_FOR;
            return line.vigil.poll_until(context, until).map(|()| End::Idle);
        }
        // A long reply must not keep the place from connections that are between requests.
        warmth = None;
        let Some(deadline) = deadline(line, longest_head) else { return Poll::Pending };
        line.vigil.poll_until(context, deadline).map(|()| End::OutOfTime)
    })
    .await;

    let http1::Parts { io, read_buf, .. } = connection.into_parts();
    let socket = io.into_inner();
    (end, Socket { unread: [read_buf, socket.unread].concat().into(), ..socket })
}

/// Runs as hyper hands over a request, before it reads any more.
fn call(client: &Rc<Client>, line: &Rc<Line>) -> Call {
    let head = line.head.take();
    line.vigil.set_patience(None);
    Call {
        client: client.clone(),
        busy: line.vigil.hold(),
        interim: line.interim.clone(),
        line: Some(line.clone()),
        head_took: head.began.map_or(Duration::ZERO, |began| line.vigil.moved() - began),
        had_length: head.has_length,
    }
}

/// hyper has written all of a reply and read all of its request, so a new hyper could take over.
fn is_between_requests(line: &Line) -> bool {
    !line.vigil.is_busy()
        && !line.vigil.has_left_unread()
        && !line.interim.is_mid_write.get()
        && line.head.get().began.is_none()
}

fn deadline(line: &Line, longest_head: Duration) -> Option<Instant> {
    let vigil = &line.vigil;
    match line.head.get().began {
        _ if vigil.is_busy() && line.is_half_closed.get() => Some(vigil.moved() + AFTER_HALF_CLOSE),
        _ if vigil.is_busy() => vigil.out_of_patience_at(),
        Some(began) => Some(began + longest_head),
        None => Some(vigil.moved() + KEEP_ALIVE),
    }
}
