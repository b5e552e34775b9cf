//! One worker's accept loop for one TCP listener. Each admitted connection becomes a task.

use std::{
    cell::OnceCell, future::poll_fn, io, net::SocketAddr, pin::pin, rc::Rc, sync::Arc, task::Poll,
    time::Duration,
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
    metrics::{Limit, Permit},
    net::{
        descriptors::{BUDGET, Descriptor},
        error,
        socket::Socket,
    },
    proxy::{client::Client, downstream},
};

/// The pause after running out of file descriptors. Without it, a loop that retries would spin.
pub(super) const OUT_OF_DESCRIPTORS_PAUSE: Duration = Duration::from_millis(50);
const MAX_BACKLOG: usize = 4096;

pub(super) struct AcceptLoop {
    pub listener: Arc<Listener>,
    /// Empty until [`Self::open`] has succeeded.
    acceptor: OnceCell<Acceptor>,
}

impl AcceptLoop {
    pub fn new(listener: Arc<Listener>) -> Self {
        Self { listener, acceptor: OnceCell::new() }
    }

    /// Registers the socket with the current runtime. It fails only for lack of file descriptors.
    pub fn open(&self) -> io::Result<&Acceptor> {
        if let Some(acceptor) = self.acceptor.get() {
            return Ok(acceptor);
        }
        let acceptor = Acceptor::new(self.listener.socket.try_clone()?)?;
        Ok(self.acceptor.get_or_init(|| acceptor))
    }

    /// Never returns. Cancelling it loses no connection.
    pub async fn run(&self, worker: &Rc<Worker>) {
        loop {
            let Ok(acceptor) = self.open() else {
                sleep(OUT_OF_DESCRIPTORS_PAUSE).await;
                continue;
            };
            let accepted = async {
                acceptor.wait().await?;
                self.accept_one(acceptor, worker).await
            };
            match accepted.await {
                Err(cause) if error::is_local(&cause) => {
                    Limit::Descriptors.reached();
                    worker.connector.close_idle();
                    sleep(OUT_OF_DESCRIPTORS_PAUSE).await;
                }
                // After any other error, the client has given up or another worker has taken it.
                _ => {}
            }
            // A worker accepts a burst without yielding, until it has more than its share of connections.
            if worker.shared.connection_limit.is_over_share(worker.shutdown.connections.len()) {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Accepts the backlog before it closes the socket. Those clients believe that they are
    /// connected, and closing the socket would reset them.
    pub async fn close(self, worker: &Rc<Worker>) {
        let Ok(acceptor) = self.open() else { return };
        for _ in 0..MAX_BACKLOG {
            if !acceptor.has_backlog() || self.accept_one(acceptor, worker).await.is_err() {
                break;
            }
        }
    }

    /// While idle connections make room for it, the client waits in the backlog.
    async fn accept_one(&self, acceptor: &Acceptor, worker: &Rc<Worker>) -> io::Result<()> {
        let descriptor = BUDGET.for_client().await;
        admit(worker, &self.listener.kind, acceptor.accept_now()?, descriptor);
        Ok(())
    }
}

fn admit(
    worker: &Rc<Worker>,
    kind: &ListenerKind,
    (stream, remote): (TcpStream, SocketAddr),
    descriptor: Option<Descriptor>,
) {
    let is_http = matches!(kind, ListenerKind::Http);
    let needs_handshake = !is_http || worker.settings.with(|settings| settings.proxy_protocol);
    match worker.shared.connection_limit.admit(descriptor) {
        Admission::Serve(permit) if needs_handshake => {
            let (own, kind) = (worker.clone(), kind.clone());
            spawn_connection(worker, permit, move || handshake::serve(own, stream, remote, kind));
        }
        Admission::Serve(permit) => {
            let socket = Socket::new(stream, &worker.write_batch);
            let (server, client) = (worker.http.clone(), Client::direct(&socket, remote, false));
            spawn_connection(worker, permit, || downstream::serve(server, client, socket));
        }
        Admission::Reject(error, permit) => {
            worker.telemetry.counters.count_response(error.status().as_u16(), Duration::ZERO, None);
            match permit {
                // Only a plain HTTP client can be told why. Any other connection is just closed.
                _ if !is_http => {}
                Some(permit) => {
                    let socket = Socket::new(stream, &worker.write_batch);
                    spawn_local(async move { (downstream::reject(socket, error).await, permit) });
                }
                None => downstream::reject_at_once(stream, error),
            }
        }
    }
}

/// Takes a closure because a future that is passed in would be stored twice in the task.
fn spawn_connection<F: Future<Output = ()>>(
    worker: &Worker,
    permit: (Permit, Descriptor),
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
