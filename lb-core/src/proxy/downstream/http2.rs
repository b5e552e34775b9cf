//! A client that speaks HTTP/2. Each stream is a task, routed and balanced by itself.
//!
//! This uses h2 without hyper on top, since hyper has no way to send an interim reply.

use std::{pin::pin, rc::Rc, time::Duration};

use tokio::{
    task::spawn_local,
    time::{Instant, sleep_until, timeout},
};

use super::{Client, KEEP_ALIVE, Socket, http2_stream};
use crate::{
    http::MAX_HEAD_BYTES,
    proxy::{MOST_STREAMS, STREAM_WINDOW, idle_timer::Vigil},
};

/// How long an idle client has to acknowledge that the connection is ending.
const FAREWELL: Duration = Duration::from_secs(2);

pub(super) async fn serve(client: Rc<Client>, socket: Socket) {
    let vigil = socket.vigil.clone();
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MOST_STREAMS)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .initial_window_size(STREAM_WINDOW)
        // Room for all, so that a stream whose server is slow holds up no other.
        .initial_connection_window_size(STREAM_WINDOW * MOST_STREAMS)
        .max_send_buffer_size(STREAM_WINDOW as usize)
        .handshake(socket);
    let Ok(Ok(mut connection)) = timeout(client.worker.longest_request_head(), handshake).await
    else {
        return;
    };

    let mut hang_up = pin!(client.worker.hang_up.cancelled());
    let mut idle = pin!(idle_for(&vigil, KEEP_ALIVE));
    let mut is_ending = false;
    loop {
        tokio::select! {
            biased;
            accepted = connection.accept() => {
                let Some(Ok((request, respond))) = accepted else { return };
                spawn_local(http2_stream::serve(client.clone(), request, respond, vigil.hold()));
                continue;
            }
            () = hang_up.as_mut(), if !is_ending => {}
            () = idle.as_mut() => if is_ending { return },
        }
        is_ending = true;
        connection.graceful_shutdown();
        vigil.touch();
        idle.set(idle_for(&vigil, FAREWELL));
    }
}

async fn idle_for(vigil: &Vigil, time: Duration) {
    while vigil.is_busy() || vigil.moved().elapsed() < time {
        sleep_until(if vigil.is_busy() { Instant::now() } else { vigil.moved() } + time).await;
    }
}
