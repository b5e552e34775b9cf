//! One worker thread: it accepts connections until told to stop, then lets them finish.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    io,
    net::SocketAddr,
    pin::pin,
    rc::Rc,
    sync::{Arc, atomic::AtomicU32},
    task::Poll,
    time::Duration,
};

use arc_swap::ArcSwap;
use rand::rngs::StdRng;
use tokio::{
    net::TcpStream,
    runtime::{Builder, LocalOptions},
    task::spawn_local,
    time::{sleep, timeout},
};
use tokio_util::{
    sync::CancellationToken,
    task::{TaskTracker, task_tracker::TaskTrackerToken},
};

use super::{
    admission::{Admission, Ticket},
    client::{self, Client},
    door::Door,
    refusal::Refusal,
    tail::Tail,
    traffic::Counters,
    upstream::Upstreams,
    wire::{Outbox, Wire},
};
use crate::{config::TrustedProxies, net::fault, registry::Snapshot};

/// How long a request that is already on the wire has to arrive, once the worker is stopping.
const LAST_CALL: Duration = Duration::from_millis(200);
/// The pause after running out of file descriptors, which would otherwise make `accept` spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Setup {
    pub listener: std::net::TcpListener,
    pub shared: Shared,
    pub stop: CancellationToken,
    pub _running: TaskTrackerToken,
}

/// What a worker is given by the proxy as a whole.
pub(super) struct Shared {
    pub snapshots: Arc<ArcSwap<Snapshot>>,
    pub counters: Arc<Counters>,
    pub tail: Arc<Tail>,
    pub admission: Arc<Admission>,
    pub trusted_proxies: TrustedProxies,
}

/// What the connections of one worker share.
pub(super) struct Worker {
    pub snapshots: Arc<ArcSwap<Snapshot>>,
    pub counters: Arc<Counters>,
    pub tail: Arc<Tail>,
    pub trusted_proxies: TrustedProxies,
    pub upstreams: Rc<Upstreams>,
    pub rng: RefCell<StdRng>,
    /// Counts the connections that keep their buffers between requests.
    pub warm: Arc<AtomicU32>,
    /// Replies now tell their clients to close.
    pub stopping: Cell<bool>,
    /// Idle connections close now, and the others after their request.
    pub is_hanging_up: Cell<bool>,
    /// Announces that.
    pub hang_up: CancellationToken,
    admission: Arc<Admission>,
    outbox: Rc<Outbox>,
    connections: TaskTracker,
}

/// Returns once the worker is accepting, or has failed to start.
pub(super) fn spawn(number: usize, setup: Setup) -> io::Result<()> {
    let (started, start) = std::sync::mpsc::sync_channel(1);
    std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        let Setup { listener, shared, stop, _running } = setup;
        let run = || {
            let runtime =
                Builder::new_current_thread().enable_all().build_local(LocalOptions::default())?;
            runtime.block_on(async {
                let door = Door::new(listener)?;
                let _ = started.send(Ok(()));
                Worker::new(shared).serve(door, stop).await;
                io::Result::Ok(())
            })?;
            // A host name look-up cannot be cancelled, and must not hold up the exit.
            runtime.shutdown_background();
            Ok(())
        };
        if let Err(error) = run() {
            let _ = started.send(Err(error));
        }
    })?;
    start.recv().map_err(io::Error::other)?
}

impl Worker {
    fn new(Shared { snapshots, counters, tail, admission, trusted_proxies }: Shared) -> Rc<Self> {
        let outbox = Outbox::start();
        Rc::new(Self {
            snapshots,
            counters,
            tail,
            trusted_proxies,
            admission,
            upstreams: Upstreams::start(outbox.clone()),
            outbox,
            rng: RefCell::new(rand::make_rng()),
            warm: Arc::default(),
            stopping: Cell::new(false),
            is_hanging_up: Cell::new(false),
            hang_up: CancellationToken::new(),
            connections: TaskTracker::new(),
        })
    }

    pub fn longest_request_head(&self) -> Duration {
        self.snapshots.load().longest_request_head()
    }

    async fn serve(self: Rc<Self>, door: Door, stop: CancellationToken) {
        while let Some(accepted) = stop.run_until_cancelled(door.accept()).await {
            match accepted {
                Ok((stream, peer)) => self.take(stream, peer),
                Err(error) if fault::is_local(&error) => sleep(ACCEPT_PAUSE).await,
                // The client gave up before it was accepted.
                Err(_) => {}
            }
            // A burst is taken in one go, as far as that leaves the other workers their part of it.
            if self.admission.is_over_share(self.connections.len()) {
                tokio::task::yield_now().await;
            }
        }
        self.stopping.set(true);
        // Clients in the backlog believe that they are connected. Closing on them would reset them.
        door.into_backlog().for_each(|(stream, peer)| self.take(stream, peer));
        self.connections.close();
        if timeout(LAST_CALL, self.connections.wait()).await.is_err() {
            self.is_hanging_up.set(true);
            self.hang_up.cancel();
            self.connections.wait().await;
        }
        self.outbox.send_all();
    }

    fn take(self: &Rc<Self>, stream: TcpStream, peer: SocketAddr) {
        let stream = Wire::new(stream, &self.outbox);
        match self.admission.admit() {
            Some(Ticket::Serve(place)) => {
                let (worker, open) = (self.clone(), self.connections.token());
                let client = Client::new(self.clone(), peer.ip().to_canonical());
                spawn_local(async move {
                    // Asked once, it will wake the task. Asking at every poll would take a lock.
                    let mut alarm = pin!(worker.hang_up.cancelled());
                    let _ = poll_fn(|context| Poll::Ready(alarm.as_mut().poll(context))).await;
                    client::serve(client, stream).await;
                    drop((place, open));
                });
            }
            Some(Ticket::TurnAway(place)) => {
                self.counters.count(Refusal::TooManyConnections.status(), Duration::ZERO);
                spawn_local(async move {
                    client::turn_away(stream, Refusal::TooManyConnections).await;
                    drop(place);
                });
            }
            None => {}
        }
    }
}

#[cfg(test)]
mod tests;
