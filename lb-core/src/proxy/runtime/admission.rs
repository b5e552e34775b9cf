//! The limit on open client connections, across all workers.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use crate::{
    metrics::{Gauge, Limit, Permit},
    model::Count,
    net::descriptor_limit,
};

const MAX_DEFAULT_LIMIT: u64 = 100_000;
/// How many clients over the limit can be getting a 503 at once. Any further connection is closed
/// without a response.
const MAX_REJECTING: u32 = 256;

#[derive(Default)]
pub(super) struct ConnectionLimit {
    limit: AtomicU32,
    workers: AtomicUsize,
    serving: Gauge,
    rejecting: Gauge,
}

/// What to do with a new connection. It counts towards its limit until the permit is dropped.
pub(super) enum Admission {
    Serve(Permit),
    Reject(Permit),
}

impl ConnectionLimit {
    pub fn new(limit: Option<Count>) -> Self {
        let connection_limit = Self::default();
        connection_limit.set_limit(limit);
        connection_limit
    }

    /// The default is two fifths of the descriptor limit. Each client also needs a descriptor for its
    /// server, and the last fifth is for probes, the admin side and rejected clients.
    pub fn set_limit(&self, limit: Option<Count>) {
        let default = (descriptor_limit() / 5 * 2).min(MAX_DEFAULT_LIMIT) as u32;
        self.limit.store(limit.map_or(default, Count::get), Relaxed);
    }

    pub fn set_workers(&self, workers: usize) {
        self.workers.store(workers, Relaxed);
    }

    pub fn open(&self) -> u32 {
        self.serving.get()
    }

    /// Whether a worker with this many connections has more than the average.
    pub fn is_over_share(&self, connections: usize) -> bool {
        connections * self.workers.load(Relaxed) > self.open() as usize
    }

    /// Returns `None` if the connection should be closed at once.
    pub fn admit(&self) -> Option<Admission> {
        let reject = || {
            Limit::Connections.reached();
            self.rejecting.try_acquire(MAX_REJECTING).map(Admission::Reject)
        };
        self.serving.try_acquire(self.limit.load(Relaxed)).map(Admission::Serve).or_else(reject)
    }
}
