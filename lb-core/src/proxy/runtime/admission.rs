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
pub(crate) struct Admission {
    limit: AtomicU32,
    workers: AtomicUsize,
    served: Arc<AtomicU32>,
    turned_away: Arc<AtomicU32>,
}

pub(crate) enum Ticket {
    Serve(Place),
    TurnAway(Place),
}

impl Admission {
    pub fn new(limit: Option<Count>) -> Self {
        let admission = Self::default();
        admission.set_limit(limit);
        admission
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

    pub fn admit(&self) -> Option<Ticket> {
        let turn_away = || Place::take(&self.turned_away, MOST_TURNED_AWAY).map(Ticket::TurnAway);
        Place::take(&self.served, self.limit.load(Relaxed)).map(Ticket::Serve).or_else(turn_away)
    }
}

/// One of a limited number, until dropped.
pub(crate) struct Place(Arc<AtomicU32>);

impl Place {
    pub fn take(count: &Arc<AtomicU32>, limit: u32) -> Option<Self> {
        count.fetch_update(Relaxed, Relaxed, |n| (n < limit).then(|| n + 1)).ok()?;
        Some(Self(count.clone()))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
