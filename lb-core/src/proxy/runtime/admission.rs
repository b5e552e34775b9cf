//! The limit on open client connections, across all workers.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use crate::{
    metrics::{Gauge, Limit, Permit},
    model::Count,
    net::{
        descriptor_limit,
        descriptors::{self, BUDGET, Descriptor},
    },
    proxy::error::ProxyError,
};

const MAX_DEFAULT_LIMIT: u64 = 100_000;

#[derive(Default)]
pub(super) struct ConnectionLimit {
    limit: AtomicU32,
    workers: AtomicUsize,
    serving: Gauge,
    rejecting: Gauge,
}

/// What to do with a new connection. It counts towards its limit until the permit is dropped.
pub(super) enum Admission {
    Serve((Permit, Descriptor)),
    /// Without a permit, the connection cannot be kept open while its client reads the error.
    Reject(ProxyError, Option<Permit>),
}

impl ConnectionLimit {
    pub fn new(limit: Option<Count>) -> Self {
        let connection_limit = Self::default();
        connection_limit.set_limit(limit);
        connection_limit
    }

    /// The default is two fifths of the descriptor limit. Each client also needs a descriptor for its
    /// server, and the last fifth is for the reserve.
    pub fn set_limit(&self, limit: Option<Count>) {
        let default = (descriptor_limit() / 5 * 2).min(MAX_DEFAULT_LIMIT) as u32;
        self.limit.store(limit.map_or(default, Count::get), Relaxed);
        BUDGET.resize();
        let budget = descriptors::budget();
        if let Some(limit) = limit.map(Count::get).filter(|&limit| limit > budget) {
            tracing::warn!(
                "`max_connections` is {limit}, but there are descriptors for only {budget} \
                 connections to clients and servers together; raise the limit on open files"
            );
        }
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

    /// `descriptor` is `None` if the budget had none for this client.
    pub fn admit(&self, descriptor: Option<Descriptor>) -> Admission {
        let (limit, error) = match (self.serving.try_acquire(self.limit.load(Relaxed)), descriptor)
        {
            (Some(permit), Some(descriptor)) => return Admission::Serve((permit, descriptor)),
            (Some(_), None) => (Limit::Descriptors, ProxyError::Overloaded),
            (None, _) => (Limit::Connections, ProxyError::TooManyConnections),
        };
        limit.reached();
        Admission::Reject(error, self.rejecting.try_acquire(descriptors::max_rejecting() as u32))
    }
}
