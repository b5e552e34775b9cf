//! One client connection: detects its protocol, and waits between HTTP/1 requests.

use std::{future::poll_fn, rc::Rc, task::Poll, time::Duration};

use super::{
    http1,
    http1_state::Http1State,
    http2,
    server::{HttpServer, KEEP_ALIVE_TIMEOUT},
    socket::ClientSocket,
};
use crate::{net::socket::Socket, proxy::client::Client};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// Serves the connection until it ends.
///
/// This future is all that an idle HTTP/1 connection holds. The futures that serve requests are
/// much larger, so they are boxed and exist only while they are needed.
pub(in crate::proxy) async fn serve(server: Rc<HttpServer>, client: Rc<Client>, stream: Socket) {
    let state = Http1State::new();
    let mut socket = ClientSocket::new(stream, &state, &server.telemetry);

    // Read until it is clear whether the client has sent the HTTP/2 preface.
    while socket.unread.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&socket.unread) {
        let timeout = server.pipeline.max_request_head_timeout();
        if !wait_readable(&server, &socket, timeout).await || !socket.read_ahead() {
            return;
        }
    }
    if socket.unread.starts_with(HTTP2_PREFACE) {
        return Box::pin(http2::serve(&server, &client, socket.without_http1())).await;
    }
    loop {
        let Some(idle) = Box::pin(http1::serve(&server, &client, &state, socket)).await else {
            return;
        };
        socket = idle;
        if socket.unread.is_empty() && !wait_readable(&server, &socket, KEEP_ALIVE_TIMEOUT).await {
            return;
        }
    }
}

/// Waits until there is something to read, without holding a buffer. Returns false if the connection
/// should be closed instead.
fn wait_readable(
    server: &HttpServer,
    socket: &ClientSocket,
    timeout: Duration,
) -> impl Future<Output = bool> {
    poll_fn(move |context| match socket.stream.poll_read_ready(context) {
        Poll::Ready(ready) => Poll::Ready(ready.is_ok()),
        // At a shutdown, close only after the kernel has taken the end of the last response.
        Poll::Pending
            if server.shutdown.is_closing() && socket.stream.poll_drain(context).is_ready() =>
        {
            Poll::Ready(false)
        }
        Poll::Pending => {
            socket.timer.poll_until(context, socket.timer.last_activity() + timeout).map(|()| false)
        }
    })
}
