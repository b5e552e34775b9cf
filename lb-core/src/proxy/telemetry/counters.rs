//! Each worker's counters, summed only when someone looks.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use crate::{
    metrics::{Histogram, HistogramTotals},
    model::{SampledRequest, Traffic},
    upstream::Pool,
};

/// Aligned so that no two workers write to one cache line.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct WorkerCounters {
    requests: Counter,
    errors: Counter,
    pub unserved: Counter,
    pub cut_off: Counter,
    pub retries: Counter,
    pub rate_limited: Counter,
    pub bytes_received: Counter,
    pub bytes_sent: Counter,
    /// Requests that the access log had no room for.
    pub unlogged: Counter,
    pub failed_handshakes: Counter,
    pub dropped_datagrams: Counter,
    pub replies: Histogram,
    /// Those of the replies that belong to no pool.
    pub unrouted: Histogram,
}

impl WorkerCounters {
    pub fn count(&self, status: u16, took: Duration, pool: Option<&Pool>) {
        self.requests.increment();
        if (500..600).contains(&status) {
            self.errors.increment();
        }
        self.measure(status, took, pool);
    }

    /// For a client that has left before any reply.
    pub fn count_given_up(&self, took: Duration, pool: Option<&Pool>) {
        self.measure(SampledRequest::GIVEN_UP, took, pool);
    }

    fn measure(&self, status: u16, took: Duration, pool: Option<&Pool>) {
        self.replies.record_single_writer(status, took);
        pool.map_or(&self.unrouted, |pool| &pool.counters().replies).record(status, took);
    }
}

/// Has one writer, so counting needs no locked instruction.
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

pub(crate) fn sum(workers: &[Arc<WorkerCounters>]) -> Traffic {
    let total = |read: fn(&WorkerCounters) -> u64| workers.iter().map(|worker| read(worker)).sum();
    Traffic {
        requests: total(|worker| worker.requests.get()),
        errors: total(|worker| worker.errors.get()),
        unserved: total(|worker| worker.unserved.get()),
        cut_off: total(|worker| worker.cut_off.get()),
        retries: total(|worker| worker.retries.get()),
        rate_limited: total(|worker| worker.rate_limited.get()),
        bytes_received: total(|worker| worker.bytes_received.get()),
        bytes_sent: total(|worker| worker.bytes_sent.get()),
        failed_handshakes: total(|worker| worker.failed_handshakes.get()),
        dropped_datagrams: total(|worker| worker.dropped_datagrams.get()),
        ..Traffic::default()
    }
}

pub(crate) fn totals(
    workers: &[Arc<WorkerCounters>],
    meter: fn(&WorkerCounters) -> &Histogram,
) -> HistogramTotals {
    workers.iter().fold(HistogramTotals::default(), |sum, worker| sum.plus(&meter(worker).totals()))
}
