//! One worker: it accepts connections until told to stop, then lets them finish.
//!
//! Each connection is a task, so a panic while serving it ends nothing else.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    net::SocketAddr,
    panic::resume_unwind,
    pin::pin,
    rc::Rc,
    sync::{Arc, atomic::AtomicU32, mpsc::SyncSender},
    task::Poll,
    time::Duration,
};

use arc_swap::{ArcSwap, Cache};
use rand::rngs::StdRng;
use tokio::{
    net::TcpStream,
    sync::watch,
    task::{JoinSet, spawn_local},
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    AccessRecord,
    admission::{Admission, Ticket},
    client::{self, Client},
    crew::{Orders, Shift},
    door::Door,
    limiter::Limiter,
    refusal::Refusal,
    tail::Tail,
    traffic::Counters,
    upstream::Upstreams,
    wire::{Outbox, Wire},
};
use crate::{
    config::{AccessSink, Config, RateLimits, TrustedProxies},
    net::fault,
    registry::{Registry, Snapshot},
};

/// The pause after running out of file descriptors, which would otherwise make `accept` spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// What all workers have in common.
pub(super) struct Shared {
    pub snapshots: Arc<ArcSwap<Snapshot>>,
    pub rules: Arc<ArcSwap<Rules>>,
    pub tail: Tail,
    pub admission: Admission,
    pub limiter: Limiter,
    pub access: SyncSender<Box<AccessRecord>>,
}

/// The settings that hold for every request, whatever its route.
pub(super) struct Rules {
    pub trusted_proxies: TrustedProxies,
    pub rate_limit: RateLimits,
    pub reserved_cookie: Option<String>,
    pub logs_access: bool,
}

impl Rules {
    pub fn of(config: &Config) -> Arc<Self> {
        Arc::new(Self {
            trusted_proxies: config.trusted_proxies.clone(),
            rate_limit: config.rate_limit.clone(),
            reserved_cookie: config.reserved.cookie.clone(),
            logs_access: config.access_log.sink != AccessSink::Off,
        })
    }
}

impl Shared {
    pub fn new(
        config: &Config,
        registry: &Registry,
        access: SyncSender<Box<AccessRecord>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            snapshots: registry.snapshots(),
            rules: Arc::new(Rules::of(config).into()),
            tail: Tail::default(),
            admission: Admission::new(config.max_connections),
            limiter: Limiter::default(),
            access,
        })
    }
}

/// What the connections of one worker share.
pub(super) struct Worker {
    pub shared: Arc<Shared>,
    pub counters: Arc<Counters>,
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
    rules: RefCell<Cache<Arc<ArcSwap<Rules>>, Arc<Rules>>>,
    outbox: Rc<Outbox>,
    connections: TaskTracker,
}

pub(super) async fn work(Shift { number, door, orders, counters, shared }: Shift) {
    let worker = Worker::new(shared, counters);
    let mut chores = JoinSet::new();
    chores.spawn_local(worker.outbox.clone().deliver());
    chores.spawn_local(worker.upstreams.clone().keep_sweeping());
    // They end only by a panic, and the worker cannot do without them.
    tokio::select! {
        () = worker.serve(number, door, orders) => {}
        Some(Err(error)) = chores.join_next() => resume_unwind(Box::new(error)),
    }
}

impl Worker {
    fn new(shared: Arc<Shared>, counters: Arc<Counters>) -> Rc<Self> {
        let outbox = Rc::<Outbox>::default();
        Rc::new(Self {
            rules: RefCell::new(Cache::new(shared.rules.clone())),
            shared,
            counters,
            upstreams: Upstreams::new(outbox.clone()),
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
        self.shared.snapshots.load().longest_request_head()
    }

    /// `read` must not ask for the rules again.
    pub fn rules<T>(&self, read: impl FnOnce(&Rules) -> T) -> T {
        read(self.rules.borrow_mut().load())
    }

    async fn serve(self: Rc<Self>, number: usize, door: Door, mut orders: watch::Receiver<Orders>) {
        // It can now be waited on, and goes on tracking.
        self.connections.close();
        loop {
            let wanted = match *orders.borrow_and_update() {
                Orders::Accept(wanted) => Ok(wanted),
                Orders::Stop { last_call } => Err(last_call),
            };
            let duty = async |wanted| match number < wanted {
                true => self.accept(&door).await,
                false => self.connections.wait().await,
            };
            match wanted {
                Ok(wanted) => tokio::select! {
                    biased;
                    () = duty(wanted) => break,
                    Ok(()) = orders.changed() => {}
                },
                Err(last_call) => break self.wind_up(door, last_call).await,
            }
        }
        self.outbox.send_all();
    }

    /// Never returns.
    async fn accept(self: &Rc<Self>, door: &Door) {
        loop {
            match door.accept().await {
                Ok((stream, peer)) => self.take(stream, peer),
                Err(error) if fault::is_local(&error) => sleep(ACCEPT_PAUSE).await,
                // The client gave up before it was accepted.
                Err(_) => {}
            }
            // A burst is taken in one go, as far as that leaves the other workers their part of it.
            if self.shared.admission.is_over_share(self.connections.len()) {
                tokio::task::yield_now().await;
            }
        }
    }

    async fn wind_up(self: &Rc<Self>, door: Door, last_call: Duration) {
        self.stopping.set(true);
        // Clients in the backlog believe that they are connected. Closing on them would reset them.
        door.into_backlog().for_each(|(stream, peer)| self.take(stream, peer));
        if timeout(last_call, self.connections.wait()).await.is_err() {
            self.is_hanging_up.set(true);
            self.hang_up.cancel();
            self.connections.wait().await;
        }
    }

    fn take(self: &Rc<Self>, stream: TcpStream, peer: SocketAddr) {
        let stream = Wire::new(stream, &self.outbox);
        match self.shared.admission.admit() {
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
                self.counters.count(
                    Refusal::TooManyConnections.status().as_u16(),
                    Duration::ZERO,
                    None,
                );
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
