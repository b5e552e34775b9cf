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
    acceptor::Acceptor,
    listener::Entrance,
    worker_pool::{WorkerArgs, WorkerConfig},
};
use crate::{
    config::Transport,
    net::socket::WriteBatch,
    proxy::{
        connector::ConnectionPool,
        settings::{Settings, Shared},
        telemetry::counters::WorkerCounters,
    },
};

/// What the connections of one worker share.
pub(crate) struct Worker {
    pub shared: Arc<Shared>,
    pub counters: Arc<WorkerCounters>,
    pub connection_pool: Rc<ConnectionPool>,
    pub rng: RefCell<StdRng>,
    /// Counts the connections that keep their buffers between requests.
    pub warm: Cell<u32>,
    /// Replies now tell their clients to close.
    pub stopping: Cell<bool>,
    /// Idle connections close now, and the others after their request.
    pub is_closing_idle: Cell<bool>,
    /// Announces that.
    pub close_idle_signal: CancellationToken,
    settings: RefCell<Cache<Arc<ArcSwap<Settings>>, Arc<Settings>>>,
    pub write_batch: Rc<WriteBatch>,
    pub connections: TaskTracker,
}

pub(crate) async fn work(WorkerArgs { number, acceptor, orders, counters, shared }: WorkerArgs) {
    let worker = Worker::new(shared, counters);
    // It can now be waited on, and goes on tracking.
    worker.connections.close();
    worker.clone().serve(number, acceptor, orders).await;
    worker.write_batch.send_all();
}

impl Worker {
    fn new(shared: Arc<Shared>, counters: Arc<WorkerCounters>) -> Rc<Self> {
        let write_batch = Rc::<WriteBatch>::default();
        Rc::new(Self {
            settings: RefCell::new(Cache::new(shared.settings.clone())),
            shared,
            counters,
            connection_pool: ConnectionPool::new(write_batch.clone()),
            write_batch,
            rng: RefCell::new(rand::make_rng()),
            warm: Cell::new(0),
            stopping: Cell::new(false),
            is_closing_idle: Cell::new(false),
            close_idle_signal: CancellationToken::new(),
            connections: TaskTracker::new(),
        })
    }

    pub fn longest_request_head(&self) -> Duration {
        self.shared.snapshots.load().max_request_head_timeout()
    }

    /// `read` must not ask for the rules again.
    pub fn settings<T>(&self, read: impl FnOnce(&Settings) -> T) -> T {
        read(self.settings.borrow_mut().load())
    }

    async fn serve(
        self: Rc<Self>,
        number: usize,
        acceptor: Acceptor,
        mut orders: watch::Receiver<WorkerConfig>,
    ) {
        // The worker cannot do without any of these, so a panic in one is its own.
        let mut chores = JoinSet::new();
        chores.spawn_local(self.write_batch.clone().run());
        chores.spawn_local(self.connection_pool.clone().keep_sweeping());
        let mut attended = Vec::new();
        let idle_grace = loop {
            let WorkerConfig { workers, entrances, idle_grace } =
                orders.borrow_and_update().clone();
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
            if let Some(idle_grace) = idle_grace {
                break idle_grace;
            }
            let duty = async {
                if number < workers {
                    self.accept(&acceptor, None).await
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
        self.close(acceptor, None);
        if timeout(idle_grace, self.connections.wait()).await.is_err() {
            self.is_closing_idle.set(true);
            self.close_idle_signal.cancel();
            self.connections.wait().await;
        }
    }
}
