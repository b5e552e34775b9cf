//! The limit on open client connections, across workers.

use std::sync::{
    Arc,
    atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
};

use crate::{model::Count, net::descriptor_limit};

const USUAL_LIMIT: u64 = 100_000;
/// Clients past the limit that are being told so. Any more are closed without a word.
const MOST_TURNED_AWAY: u32 = 256;

#[derive(Default)]
pub(crate) struct ConnectionLimit {
    limit: AtomicU32,
    workers: AtomicUsize,
    served: Arc<AtomicU32>,
    turned_away: Arc<AtomicU32>,
}

pub(crate) enum Admission {
    Serve(Permit),
    Reject(Permit),
}

impl ConnectionLimit {
    pub fn new(limit: Option<Count>) -> Self {
        let connection_limit = Self::default();
        connection_limit.set_limit(limit);
        connection_limit
    }

    /// With no limit given, it leaves each client a descriptor for its server, and a fifth of all
    /// for probes, the admin side and those turned away.
    pub fn set_limit(&self, limit: Option<Count>) {
        let usual = (descriptor_limit() / 5 * 2).min(USUAL_LIMIT) as u32;
        self.limit.store(limit.map_or(usual, Count::get), Relaxed);
    }

    pub fn share_among(&self, workers: usize) {
        self.workers.store(workers, Relaxed);
    }

    pub fn open(&self) -> u32 {
        self.served.load(Relaxed)
    }

    /// Whether a worker with this many connections has more than the average.
    pub fn is_over_share(&self, connections: usize) -> bool {
        connections * self.workers.load(Relaxed) > self.open() as usize
    }

    pub fn admit(&self) -> Option<Admission> {
        let reject = || Permit::take(&self.turned_away, MOST_TURNED_AWAY).map(Admission::Reject);
        Permit::take(&self.served, self.limit.load(Relaxed)).map(Admission::Serve).or_else(reject)
    }
}

/// One of a limited number, until dropped.
pub(crate) struct Permit(Arc<AtomicU32>);

impl Permit {
    pub fn take(count: &Arc<AtomicU32>, limit: u32) -> Option<Self> {
        count.fetch_update(Relaxed, Relaxed, |n| (n < limit).then(|| n + 1)).ok()?;
        Some(Self(count.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
