//! Serves an HTTP/2 connection. Each stream is a task of its own, and is routed and balanced by itself.
//!
//! This uses h2 directly, because hyper's server cannot send 1xx responses.

use std::{pin::pin, rc::Rc, time::Duration};

use tokio::{
    task::spawn_local,
    time::{Instant, sleep_until, timeout},
};

use super::{
    http2_stream,
    server::{HttpServer, KEEP_ALIVE_TIMEOUT},
    socket::ClientSocket,
};
use crate::{
    http::{HTTP2_STREAM_WINDOW, MAX_HEAD_BYTES, MAX_HTTP2_STREAMS},
    proxy::{client::Client, idle_timer::IdleTimer},
};

/// How long an idle client has to acknowledge a GOAWAY.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) async fn serve(server: &Rc<HttpServer>, client: &Rc<Client>, socket: ClientSocket) {
    let timer = socket.timer.clone();
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_HTTP2_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .initial_window_size(HTTP2_STREAM_WINDOW)
        // The connection's window covers all streams, so a slow server blocks no other stream.
        .initial_connection_window_size(HTTP2_STREAM_WINDOW * MAX_HTTP2_STREAMS)
        .max_send_buffer_size(HTTP2_STREAM_WINDOW as usize)
        .handshake(socket);
    let Ok(Ok(mut connection)) =
        timeout(server.pipeline.max_request_head_timeout(), handshake).await
    else {
        return;
    };

    let mut closing = pin!(server.shutdown.closing.cancelled());
    let mut idle = pin!(idle_for(&timer, KEEP_ALIVE_TIMEOUT));
    let mut has_sent_goaway = false;
    loop {
        tokio::select! {
            biased;
            accepted = connection.accept() => {
                let Some(Ok((request, sender))) = accepted else { return };
                let (server, client) = (server.clone(), client.clone());
                spawn_local(http2_stream::serve(server, client, request, sender, timer.activate()));
                continue;
            }
            () = closing.as_mut(), if !has_sent_goaway => {}
            () = idle.as_mut() => if has_sent_goaway { return },
        }
        has_sent_goaway = true;
        connection.graceful_shutdown();
        timer.touch();
        idle.set(idle_for(&timer, GOAWAY_TIMEOUT));
    }
}

/// Completes once the connection has had no stream and no activity for `time`.
async fn idle_for(timer: &IdleTimer, time: Duration) {
    while timer.is_active() || timer.last_activity().elapsed() < time {
        sleep_until(if timer.is_active() { Instant::now() } else { timer.last_activity() } + time)
            .await;
    }
}
