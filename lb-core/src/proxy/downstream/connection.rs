//! One client connection: detects its protocol, and waits between HTTP/1 requests.

use std::{future::poll_fn, rc::Rc, task::Poll, time::Duration};

use super::{
    http1,
    http1_state::Http1State,
    http2,
    http2_frames::PREFACE,
    linger,
    server::{HttpServer, KEEP_ALIVE_TIMEOUT},
    socket::ClientSocket,
};
use crate::{net::socket::Socket, proxy::client::Client};

/// A client that connects or finishes its handshake during a shutdown has this long to send a request.
const LATE_CLIENT_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves the connection until it ends.
///
/// This future is all that an idle HTTP/1 connection holds. The futures that serve requests are
/// much larger, so they are boxed and exist only while they are needed.
pub(in crate::proxy) async fn serve(server: Rc<HttpServer>, client: Rc<Client>, stream: Socket) {
    let state = Http1State::new();
    let mut socket = ClientSocket::new(stream, &state, &server.telemetry);
    let is_late = server.shutdown.is_stopping();

    // Read until it is clear whether the client has sent the HTTP/2 preface.
    while socket.unread.len() < PREFACE.len() && PREFACE.starts_with(&socket.unread) {
        if !wait_readable(&server, &state, &socket, is_late).await {
            return Box::pin(linger::close_idle(socket.stream)).await;
        }
        if !socket.read_ahead() {
            return;
        }
    }
    if socket.unread.starts_with(PREFACE) {
        return Box::pin(http2::serve(&server, &client, socket.without_http1())).await;
    }
    loop {
        let Some(idle) = Box::pin(http1::serve(&server, &client, &state, socket)).await else {
            return;
        };
        socket = idle;
        if socket.unread.is_empty() && !wait_readable(&server, &state, &socket, is_late).await {
            return Box::pin(linger::close_idle(socket.stream)).await;
        }
    }
}

/// Waits until there is something to read, without holding a buffer. Returns false if the connection
/// should be closed instead.
fn wait_readable(
    server: &HttpServer,
    state: &Http1State,
    socket: &ClientSocket,
    is_late: bool,
) -> impl Future<Output = bool> {
    poll_fn(move |context| {
        if let Poll::Ready(ready) = socket.stream.poll_read_ready(context) {
            return Poll::Ready(ready.is_ok());
        }
        let has_begun = || !socket.unread.is_empty() || socket.stream.is_mid_record();
        let closing_timeout = server.shutdown.idle_timeout().filter(|_| !has_begun());
        let timeout = match (closing_timeout, state.has_had_request.get()) {
            (Some(_), false) if is_late => LATE_CLIENT_TIMEOUT,
            (Some(timeout), _) => timeout,
            (None, true) => KEEP_ALIVE_TIMEOUT,
            (None, false) => server.pipeline.max_request_head_timeout(),
        };
        socket.timer.poll_until(context, socket.timer.last_activity() + timeout).map(|()| false)
    })
}
