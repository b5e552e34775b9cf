//! One worker: it accepts connections until told to stop, then lets them finish.
//!
//! Each connection is a task, so a panic while serving it ends nothing else.

use std::{
    cell::{Cell, RefCell},
    panic::resume_unwind,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use arc_swap::{ArcSwap, Cache};
use rand::rngs::StdRng;
use tokio::{sync::watch, task::JoinSet, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    acceptor::Door,
    listener::Entrance,
    worker_pool::{Orders, Shift},
};
use crate::{
    config::Transport,
    net::socket::Outbox,
    proxy::{
        connector::Upstreams,
        settings::{Rules, Shared},
        telemetry::counters::Counters,
    },
};

/// What the connections of one worker share.
pub(crate) struct Worker {
    pub shared: Arc<Shared>,
    pub counters: Arc<Counters>,
    pub upstreams: Rc<Upstreams>,
    pub rng: RefCell<StdRng>,
    /// Counts the connections that keep their buffers between requests.
    pub warm: Cell<u32>,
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

pub(crate) async fn work(Shift { number, door, orders, counters, shared }: Shift) {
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
            warm: Cell::new(0),
            stopping: Cell::new(false),
            is_hanging_up: Cell::new(false),
            hang_up: CancellationToken::new(),
            connections: TaskTracker::new(),
        })
    }

    pub fn longest_request_head(&self) -> Duration {
        self.shared.snapshots.load().max_request_head_timeout()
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
}
