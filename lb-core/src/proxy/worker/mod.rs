//! One worker: it accepts connections until told to stop, then lets them finish.
//!
//! Each connection is a task, so a panic while serving it ends nothing else.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    io,
    net::SocketAddr,
    panic::resume_unwind,
    pin::pin,
    rc::Rc,
    sync::{Arc, atomic::AtomicU32},
    task::Poll,
    time::Duration,
};

use arc_swap::{ArcSwap, Cache};
use rand::rngs::StdRng;
use tokio::{
    net::TcpStream,
    sync::watch,
    task::{AbortHandle, JoinSet, spawn_local},
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    admission::{Place, Ticket},
    client::{self, Client},
    crew::{Orders, Shift},
    door::Door,
    entrance::{self, Entrance},
    refusal::Refusal,
    shared::{Rules, Shared},
    stream,
    traffic::Counters,
    upstream::Upstreams,
    wire::{Outbox, Wire},
};
use crate::{
    config::{Service, Transport},
    net::fault,
};

/// The pause after running out of file descriptors, which would otherwise make `accept` spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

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
    pub outbox: Rc<Outbox>,
    pub connections: TaskTracker,
}

pub(super) async fn work(Shift { number, door, orders, counters, shared }: Shift) {
    let worker = Worker::new(shared, counters);
    // It can now be waited on, and goes on tracking.
    worker.connections.close();
    worker.clone().serve(number, door, orders).await;
    worker.outbox.send_all();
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
        // The worker cannot do without any of these, so a panic in one is its own.
        let mut chores = JoinSet::new();
        chores.spawn_local(self.outbox.clone().deliver());
        chores.spawn_local(self.upstreams.clone().keep_sweeping());
        let mut attended = Vec::new();
        let last_call = loop {
            let Orders { workers, entrances, last_call } = orders.borrow_and_update().clone();
            let is_own = |entrance: &&Arc<Entrance>| match entrance.transport() {
                Transport::Tcp => number < workers,
                Transport::Udp => number == 0,
            };
            self.attend_only(
                entrances.iter().filter(is_own).cloned().collect(),
                &mut attended,
                &mut chores,
            );
            drop(entrances);
            if let Some(last_call) = last_call {
                break last_call;
            }
            let duty = async {
                if number < workers {
                    self.accept(&door, None).await
                } else {
                    self.connections.wait().await
                }
            };
            tokio::select! {
                biased;
                () = duty => return,
                Ok(()) = orders.changed() => {}
                Some(Err(error)) = chores.join_next() => if error.is_panic() {
                    resume_unwind(error.into_panic());
                },
            }
        };
        self.stopping.set(true);
        self.close(door, None);
        if timeout(last_call, self.connections.wait()).await.is_err() {
            self.is_hanging_up.set(true);
            self.hang_up.cancel();
            self.connections.wait().await;
        }
    }

    fn attend_only(
        self: &Rc<Self>,
        wanted: Vec<Arc<Entrance>>,
        attended: &mut Vec<(Arc<Entrance>, AbortHandle)>,
        chores: &mut JoinSet<()>,
    ) {
        for (entrance, task) in
            attended.extract_if(.., |(old, _)| !wanted.iter().any(|it| Arc::ptr_eq(it, old)))
        {
            task.abort();
            if entrance.transport() == Transport::Tcp
                && let Ok(door) =
                    entrance.socket.try_clone().and_then(|socket| Door::new(socket.into()))
            {
                self.close(door, Some(&entrance));
            }
        }
        for entrance in wanted {
            if !attended.iter().any(|(old, _)| Arc::ptr_eq(old, &entrance)) {
                let (worker, own) = (self.clone(), entrance.clone());
                let task = chores.spawn_local(async move {
                    // It fails only for lack of descriptors.
                    while worker.attend(&own).await.is_err() {
                        sleep(ACCEPT_PAUSE).await;
                    }
                });
                attended.push((entrance, task));
            }
        }
    }

    async fn attend(self: &Rc<Self>, entrance: &Arc<Entrance>) -> io::Result<()> {
        let socket = entrance.socket.try_clone()?;
        match &entrance.service {
            Service::Stream(stream) if stream.transport() == Transport::Udp => {
                stream::udp::listen(self.clone(), socket, stream.clone()).await?;
            }
            _ => self.accept(&Door::new(socket.into())?, Some(entrance)).await,
        }
        Ok(())
    }

    /// Never returns.
    async fn accept(self: &Rc<Self>, door: &Door, entrance: Option<&Arc<Entrance>>) {
        loop {
            match door.accept().await {
                Ok((stream, peer)) => self.take(stream, peer, entrance),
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

    /// Clients in the backlog believe that they are connected. Closing on them would reset them.
    fn close(self: &Rc<Self>, door: Door, entrance: Option<&Arc<Entrance>>) {
        door.into_backlog().for_each(|(stream, peer)| self.take(stream, peer, entrance));
    }

    fn take(
        self: &Rc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        entrance: Option<&Arc<Entrance>>,
    ) {
        let is_plain = entrance.is_none() && !self.rules(|rules| rules.proxy_protocol);
        match self.shared.admission.admit() {
            Some(Ticket::Serve(place)) if is_plain => {
                let wire = Wire::new(stream, &self.outbox);
                let client = Client::new(self.clone(), &wire, peer, None, false);
                self.spawn(place, || client::serve(client, wire));
            }
            Some(Ticket::Serve(place)) => {
                let (worker, service) =
                    (self.clone(), entrance.map(|entrance| entrance.service.clone()));
                self.spawn(place, move || entrance::serve(worker, stream, peer, service));
            }
            Some(Ticket::TurnAway(place)) => {
                let refusal = Refusal::TooManyConnections;
                self.counters.count(refusal.status().as_u16(), Duration::ZERO, None);
                // Only plain HTTP can be told why.
                if entrance.is_none() {
                    let wire = Wire::new(stream, &self.outbox);
                    spawn_local(async move { (client::turn_away(wire, refusal).await, place) });
                }
            }
            None => {}
        }
    }

    /// The future is made inside the task, which would otherwise hold room for it twice.
    fn spawn<F: Future<Output = ()>>(
        self: &Rc<Self>,
        place: Place,
        serve: impl FnOnce() -> F + 'static,
    ) {
        let (worker, open) = (self.clone(), self.connections.token());
        spawn_local(async move {
            // Asked once, it will wake the task. Asking at every poll would take a lock.
            let mut alarm = pin!(worker.hang_up.cancelled());
            let _ = poll_fn(|context| Poll::Ready(alarm.as_mut().poll(context))).await;
            serve().await;
            drop((place, open));
        });
    }
}

#[cfg(test)]
mod tests;
