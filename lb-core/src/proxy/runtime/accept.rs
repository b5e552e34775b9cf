//! One worker's accept loop for one listener. Each admitted connection becomes a task.

use std::{
    future::poll_fn, io, net::SocketAddr, pin::pin, rc::Rc, sync::Arc, task::Poll, time::Duration,
};

use tokio::{net::TcpStream, task::spawn_local, time::sleep};

use super::{
    acceptor::Acceptor,
    admission::Admission,
    handshake,
    listener::{Listener, ListenerKind},
    worker::Worker,
};
use crate::{
    config::Transport,
    metrics::Permit,
    net::{error, socket::Socket},
    proxy::{client::Client, downstream, error::ProxyError, l4},
};

/// The pause after running out of file descriptors. Without it, the accept loop would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Serves `listener` until `stop` completes.
pub(super) async fn run_listener(
    worker: &Rc<Worker>,
    listener: Arc<Listener>,
    stop: impl Future<Output = ()>,
) {
    let mut acceptor = None;
    let serve = async {
        // Starting fails only for lack of file descriptors.
        while listen(worker, &listener, &mut acceptor).await.is_err() {
            sleep(ACCEPT_PAUSE).await;
        }
    };
    tokio::select! {
        biased;
        () = stop => {}
        () = serve => {}
    }
    // Clients in the backlog believe that they are connected. Closing the socket would reset them.
    for (stream, remote) in acceptor.into_iter().flat_map(Acceptor::into_backlog) {
        admit(worker, &listener.kind, stream, remote);
    }
}

/// Returns only if it cannot start. A TCP listener leaves its acceptor in `slot`, so that the caller
/// can empty the backlog after cancelling this future.
async fn listen(
    worker: &Rc<Worker>,
    listener: &Listener,
    slot: &mut Option<Acceptor>,
) -> io::Result<()> {
    let socket = listener.socket.try_clone()?;
    if let (ListenerKind::Stream(stream), Transport::Udp) = (&listener.kind, listener.transport()) {
        return l4::udp::listen(worker.l4.clone(), socket, stream.clone()).await;
    }
    let acceptor = slot.insert(Acceptor::new(socket)?);
    loop {
        match acceptor.accept().await {
            Ok((stream, remote)) => admit(worker, &listener.kind, stream, remote),
            Err(cause) if error::is_local(&cause) => {
                worker.connector.close_idle();
                sleep(ACCEPT_PAUSE).await;
            }
            // The client gave up before it was accepted.
            Err(_) => {}
        }
        // A worker accepts a burst without yielding, until it has more than its share of connections.
        if worker.shared.connection_limit.is_over_share(worker.shutdown.connections.len()) {
            tokio::task::yield_now().await;
        }
    }
}

fn admit(worker: &Rc<Worker>, kind: &ListenerKind, stream: TcpStream, remote: SocketAddr) {
    let is_http = matches!(kind, ListenerKind::Http);
    let needs_handshake = !is_http || worker.settings.with(|settings| settings.proxy_protocol);
    match worker.shared.connection_limit.admit() {
        Some(Admission::Serve(permit)) if needs_handshake => {
            let (own, kind) = (worker.clone(), kind.clone());
            spawn_connection(worker, permit, move || handshake::serve(own, stream, remote, kind));
        }
        Some(Admission::Serve(permit)) => {
            let socket = Socket::new(stream, &worker.write_batch);
            let (server, client) = (worker.http.clone(), Client::direct(&socket, remote, false));
            spawn_connection(worker, permit, || downstream::serve(server, client, socket));
        }
        Some(Admission::Reject(permit)) => {
            let error = ProxyError::TooManyConnections;
            worker.telemetry.counters.count_response(error.status().as_u16(), Duration::ZERO, None);
            // Only a plain HTTP client can be told why. Any other connection is just closed.
            if is_http {
                let socket = Socket::new(stream, &worker.write_batch);
                spawn_local(async move { (downstream::reject(socket, error).await, permit) });
            }
        }
        None => {}
    }
}

/// Takes a closure because a future that is passed in would be stored twice in the task.
fn spawn_connection<F: Future<Output = ()>>(
    worker: &Worker,
    permit: Permit,
    serve: impl FnOnce() -> F + 'static,
) {
    let (shutdown, open) = (worker.shutdown.clone(), worker.shutdown.connections.token());
    spawn_local(async move {
        // Polling the signal takes a lock, so it is polled only once, to register the task's waker.
        // When the task wakes, the connection checks `Shutdown::is_closing`.
        let mut signal = pin!(shutdown.closing.cancelled());
        let _ = poll_fn(|context| Poll::Ready(signal.as_mut().poll(context))).await;
        serve().await;
        drop((permit, open));
    });
}
