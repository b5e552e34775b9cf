//! A client that speaks HTTP/2. Each stream is a task, routed and balanced by itself.

use std::{cell::Cell, future::poll_fn, pin::pin, rc::Rc, time::Duration};

use hyper::{rt::Executor, server::conn::http2, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    net::TcpStream,
    task::spawn_local,
    time::{sleep_until, timeout},
};

use super::{Call, Client, KEEP_ALIVE, Socket};
use crate::{
    net::LARGEST_HEAD,
    proxy::{
        MOST_STREAMS, STREAM_WINDOW,
        answer::answer,
        vigil::{Busy, Vigil},
    },
};

/// How long an idle client has to acknowledge that the connection is ending.
const FAREWELL: Duration = Duration::from_secs(2);

pub(super) async fn serve(client: Rc<Client>, stream: TcpStream, opening: Vec<u8>) {
    let vigil = Vigil::new();
    let socket = Socket { stream, unread: opening.into(), line: None, vigil: vigil.clone() };
    let streams = Streams::default();
    let service = service_fn(|request| {
        let busy = Vigil::new().hold();
        streams.next.set(Some((busy.vigil().clone(), vigil.hold())));
        let call = Call {
            client: client.clone(),
            busy,
            line: None,
            head_took: Duration::ZERO,
            had_length: false,
        };
        answer(call, request)
    });
    let connection = http2::Builder::new(streams.clone())
        .max_concurrent_streams(MOST_STREAMS)
        .max_header_list_size(LARGEST_HEAD as u32)
        .initial_stream_window_size(STREAM_WINDOW)
        // Room for all, so that a stream whose server is slow holds up no other.
        .initial_connection_window_size(STREAM_WINDOW * MOST_STREAMS)
        .max_send_buf_size(STREAM_WINDOW as usize)
        .serve_connection(TokioIo::new(socket), service);
    let mut connection = pin!(connection);

    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        () = client.worker.hang_up.cancelled() => {}
        () = idle_for(&vigil, KEEP_ALIVE) => {}
    }
    connection.as_mut().graceful_shutdown();
    while timeout(FAREWELL, connection.as_mut()).await.is_err() {
        if !vigil.is_busy() && vigil.moved().elapsed() >= FAREWELL {
            return;
        }
    }
}

async fn idle_for(vigil: &Vigil, time: Duration) {
    while vigil.is_busy() || vigil.moved().elapsed() < time {
        let since = if vigil.is_busy() { tokio::time::Instant::now() } else { vigil.moved() };
        sleep_until(since + time).await;
    }
}

type Handover = (Rc<Vigil>, Busy);

/// Runs each stream under its own vigil, which ends it even while hyper is not polling its body, as
/// when the client has stopped reading.
#[derive(Clone, Default)]
struct Streams {
    /// hyper calls the service and then at once spawns its future. This passes the stream's vigil,
    /// and a hold on the connection's, from the one to the other.
    next: Rc<Cell<Option<Handover>>>,
}

impl<F: Future<Output = ()> + 'static> Executor<F> for Streams {
    fn execute(&self, stream: F) {
        let Some((vigil, connection)) = self.next.take() else { return drop(spawn_local(stream)) };
        spawn_local(async move {
            let _connection = connection;
            tokio::select! {
                biased;
                () = stream => {}
                () = poll_fn(|context| vigil.poll_patience(context)) => {}
            }
        });
    }
}
