//! What the connections of one worker share.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use arc_swap::{ArcSwap, Cache};
use rand::rngs::StdRng;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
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

impl Worker {
    pub fn new(shared: Arc<Shared>, counters: Arc<WorkerCounters>) -> Rc<Self> {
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
}
