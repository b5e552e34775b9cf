//! An HTTP/2 connection to a server, shared by many requests.

use std::{cell::Cell, future::poll_fn, io, net::SocketAddr, pin::Pin, rc::Rc, time::Duration};

use http::Request;
use hyper::{
    client::conn::http2::{Builder, SendRequest},
    rt::Executor,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{task::spawn_local, time::Instant};

use super::Sent;
use crate::{
    net::{self, LARGEST_HEAD},
    proxy::{MOST_STREAMS, STREAM_WINDOW, upload::RequestBody},
    registry::Backend,
};

/// A server that has vanished without a reset would otherwise keep getting new streams. gRPC servers
/// hang up on clients that ping more often than this.
const PING_EVERY: Duration = Duration::from_secs(5 * 60);

/// It closes when it is dropped and its last stream has ended.
pub(super) struct Connection {
    pub address: SocketAddr,
    sender: SendRequest<RequestBody>,
    streams: Cell<usize>,
    /// The server's limit. Past it a request would wait, perhaps behind streams that never end.
    most_streams: Rc<Cell<usize>>,
    opened: Instant,
    last_used: Cell<Instant>,
}

impl Connection {
    pub async fn open(backend: &Backend, within: Duration) -> io::Result<Rc<Self>> {
        let (stream, address) = net::connect(backend, within).await?;
        let (sender, mut connection) = Builder::new(OnThisThread)
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_EVERY)
            .max_header_list_size(LARGEST_HEAD as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            // Room for all, so that a stream whose client is slow holds up no other.
            .initial_connection_window_size(STREAM_WINDOW * MOST_STREAMS)
            .max_send_buf_size(STREAM_WINDOW as usize)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        let most_streams = Rc::new(Cell::new(connection.current_max_send_streams()));
        let limit = most_streams.clone();
        spawn_local(poll_fn(move |context| {
            limit.set(connection.current_max_send_streams());
            Pin::new(&mut connection).poll(context)
        }));
        let (streams, opened) = (Cell::new(0), Instant::now());
        Ok(Rc::new(Self {
            address,
            sender,
            streams,
            most_streams,
            opened,
            last_used: Cell::new(opened),
        }))
    }

    pub fn has_room(&self) -> bool {
        !self.sender.is_closed()
            && self.streams.get() < self.most_streams.get().min(MOST_STREAMS as usize)
    }

    pub fn is_worth_keeping(&self, now: Instant, keep_idle: Duration) -> bool {
        !self.sender.is_closed()
            && (self.streams.get() > 0 || now < self.last_used.get() + keep_idle)
    }

    pub fn stream(self: &Rc<Self>) -> Stream {
        self.streams.update(|streams| streams + 1);
        Stream(self.clone())
    }
}

/// One request's place on a connection.
pub(super) struct Stream(Rc<Connection>);

impl Stream {
    pub fn is_newer_than(&self, time: Instant) -> bool {
        self.0.opened >= time
    }

    pub async fn send(&self, request: Request<RequestBody>) -> Sent {
        self.0.sender.clone().try_send_request(request).await
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.0.streams.update(|streams| streams - 1);
        self.0.last_used.set(Instant::now());
    }
}

#[derive(Clone)]
struct OnThisThread;

impl<F: Future + 'static> Executor<F> for OnThisThread {
    fn execute(&self, future: F) {
        spawn_local(future);
    }
}
