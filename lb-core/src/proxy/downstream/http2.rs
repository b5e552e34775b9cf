//! A client that speaks HTTP/2. Each stream is a task, routed and balanced by itself.
//!
//! This uses h2 without hyper on top, since hyper has no way to send an interim reply.

use std::{pin::pin, rc::Rc, time::Duration};

use tokio::{
    task::spawn_local,
    time::{Instant, sleep_until, timeout},
};

use super::{Client, ClientSocket, KEEP_ALIVE, http2_stream};
use crate::{
    http::MAX_HEAD_BYTES,
    proxy::{MAX_STREAMS, STREAM_WINDOW, idle_timer::IdleTimer},
};

/// How long an idle client has to acknowledge that the connection is ending.
const FAREWELL: Duration = Duration::from_secs(2);

pub(super) async fn serve(client: Rc<Client>, socket: ClientSocket) {
    let timer = socket.timer.clone();
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .initial_window_size(STREAM_WINDOW)
        // Room for all, so that a stream whose server is slow holds up no other.
        .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
        .max_send_buffer_size(STREAM_WINDOW as usize)
        .handshake(socket);
    let Ok(Ok(mut connection)) = timeout(client.worker.longest_request_head(), handshake).await
    else {
        return;
    };

    let mut close_idle_signal = pin!(client.worker.close_idle_signal.cancelled());
    let mut idle = pin!(idle_for(&timer, KEEP_ALIVE));
    let mut is_ending = false;
    loop {
        tokio::select! {
            biased;
            accepted = connection.accept() => {
                let Some(Ok((request, respond))) = accepted else { return };
                spawn_local(http2_stream::serve(client.clone(), request, respond, timer.hold()));
                continue;
            }
            () = close_idle_signal.as_mut(), if !is_ending => {}
            () = idle.as_mut() => if is_ending { return },
        }
        is_ending = true;
        connection.graceful_shutdown();
        timer.touch();
        idle.set(idle_for(&timer, FAREWELL));
    }
}

async fn idle_for(timer: &IdleTimer, time: Duration) {
    while timer.is_active() || timer.last_activity().elapsed() < time {
        sleep_until(if timer.is_active() { Instant::now() } else { timer.last_activity() } + time)
            .await;
    }
}
