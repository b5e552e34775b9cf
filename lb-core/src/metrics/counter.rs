//! Counters and gauges.

use std::sync::{
    Arc,
    atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};

/// A counter that only one thread writes to, so counting needs no locked instruction.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn increment(&self) {
        self.add(1);
    }

    pub fn add(&self, more: usize) {
        self.0.store(self.get() + more as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Counts the [`Permit`]s that exist, across all threads. Clones share one count.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gauge(Arc<AtomicU32>);

impl Gauge {
    /// Returns `None` if `limit` permits exist already.
    pub fn try_acquire(&self, limit: u32) -> Option<Permit> {
        self.0.fetch_update(Relaxed, Relaxed, |count| (count < limit).then(|| count + 1)).ok()?;
        Some(Permit(self.0.clone()))
    }

    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }
}

/// Counts in its [`Gauge`] until it is dropped.
#[derive(Debug)]
pub(crate) struct Permit(Arc<AtomicU32>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
