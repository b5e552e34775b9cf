//! Opens an HTTP/2 connection to a server, and hands out its streams.

use std::{
    cell::RefCell, future::poll_fn, io, pin::Pin, rc::Rc, sync::Arc, task::Poll, time::Duration,
};

use h2::client::Builder;
use tokio::{task::spawn_local, time::Instant};
use tokio_util::io::InspectReader;

use super::{liveness::Liveness, shared::Shared, stream::Stream};
use crate::{
    http::{HTTP2_STREAM_WINDOW, MAX_HEAD_BYTES, MAX_HTTP2_STREAMS},
    net::socket::Socket,
    proxy::connector::dial::ConnectionInfo,
    upstream::Backend,
};

/// How long a cancelled stream is remembered, so that frames which were already on their way are
/// ignored.
const RESET_STREAM_MEMORY: Duration = Duration::from_secs(30);

/// The connection closes once it has been dropped and its last stream has ended.
pub(in crate::proxy::connector) struct Connection {
    pub info: ConnectionInfo,
    shared: Rc<Shared>,
    opened: Instant,
}

/// h2's defaults suit a connection with one user. Here, no limit that one stream can reach may end
/// the connection.
fn builder() -> Builder {
    let mut builder = Builder::new();
    builder
        // No stream is opened until the server has stated its limit.
        .initial_max_send_streams(0)
        .enable_push(false)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .initial_window_size(HTTP2_STREAM_WINDOW)
        // The connection's window covers all streams, so a slow client blocks no other stream.
        .initial_connection_window_size(HTTP2_STREAM_WINDOW * MAX_HTTP2_STREAMS)
        .max_send_buffer_size(HTTP2_STREAM_WINDOW as usize)
        // `Download` takes small frames out of h2 at once, so the windows alone bound the memory.
        // Any other budget would run out, because h2 never refunds the frames of a cancelled stream.
        .data_frame_budget(usize::MAX)
        // h2 counts these over the connection's whole life, and each answers a frame of one stream.
        .max_local_error_reset_streams(None)
        .max_concurrent_reset_streams(2 * MAX_HTTP2_STREAMS as usize)
        .reset_stream_duration(RESET_STREAM_MEMORY);
    builder
}

impl Connection {
    /// Waits for the server's SETTINGS frame. The caller enforces the timeout.
    pub async fn handshake(
        socket: Socket,
        info: ConnectionInfo,
        backend: &Arc<Backend>,
    ) -> io::Result<Rc<Self>> {
        let invalid = || io::Error::other("no valid HTTP/2 reply");
        let liveness = Rc::new(RefCell::new(Liveness::new(Instant::now())));
        let on_read = {
            let liveness = liveness.clone();
            move |_: &[u8]| liveness.borrow_mut().last_read = Instant::now()
        };
        let socket = InspectReader::new(socket, on_read);
        let (sender, mut connection) = builder().handshake(socket).await.map_err(|_| invalid())?;
        let pings = connection.ping_pong().ok_or_else(invalid)?;
        poll_fn(|context| match Pin::new(&mut connection).poll(context) {
            Poll::Ready(_) => Poll::Ready(Err(invalid())),
            Poll::Pending if sender.current_max_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        })
        .await?;
        let opened = Instant::now();
        let shared = Rc::new(Shared::new(sender, liveness, opened));
        spawn_local(shared.clone().supervise(connection, pings, backend.clone()));
        Ok(Rc::new(Self { info, shared, opened }))
    }

    pub fn has_room(&self) -> bool {
        self.shared.has_room()
    }

    pub fn is_worth_keeping(&self, now: Instant, idle_timeout: Duration) -> bool {
        self.shared.is_worth_keeping(now, idle_timeout)
    }

    pub fn stream(self: &Rc<Self>) -> Box<Stream> {
        Box::new(Stream::reserve(self.shared.clone(), self.opened))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.shared.retire();
    }
}
