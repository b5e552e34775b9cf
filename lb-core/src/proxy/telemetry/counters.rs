//! Each worker's counters. They are added up only when someone reads them.

use std::{sync::Arc, time::Duration};

use crate::{
    metrics::{Counter, Histogram, HistogramTotals},
    model::{SampledRequest, Traffic},
    upstream::Pool,
};

/// Aligned so that no two workers write to the same cache line.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct WorkerCounters {
    requests: Counter,
    errors: Counter,
    pub(super) unserved: Counter,
    pub(super) cut_off: Counter,
    pub(super) retries: Counter,
    pub(super) rate_limited: Counter,
    pub bytes_received: Counter,
    pub bytes_sent: Counter,
    pub dropped_access_records: Counter,
    pub failed_handshakes: Counter,
    pub dropped_datagrams: Counter,
    pub responses: Histogram,
    /// The responses to requests that reached no pool. They are also in `responses`.
    pub unrouted: Histogram,
}

impl WorkerCounters {
    pub fn count_response(&self, status: u16, took: Duration, pool: Option<&Pool>) {
        self.requests.increment();
        if (500..600).contains(&status) {
            self.errors.increment();
        }
        self.record_time(status, took, pool);
    }

    /// Counts a request whose client left before any response.
    pub(super) fn count_abandoned(&self, took: Duration, pool: Option<&Pool>) {
        self.record_time(SampledRequest::CLIENT_CLOSED_REQUEST, took, pool);
    }

    fn record_time(&self, status: u16, took: Duration, pool: Option<&Pool>) {
        self.responses.record_single_writer(status, took);
        pool.map_or(&self.unrouted, |pool| &pool.counters().replies).record(status, took);
    }

    pub fn sum(workers: &[Arc<Self>]) -> Traffic {
        let total = |counter: fn(&Self) -> &Counter| {
            workers.iter().map(|worker| counter(worker).get()).sum()
        };
        Traffic {
            requests: total(|worker| &worker.requests),
            errors: total(|worker| &worker.errors),
            unserved: total(|worker| &worker.unserved),
            cut_off: total(|worker| &worker.cut_off),
            retries: total(|worker| &worker.retries),
            rate_limited: total(|worker| &worker.rate_limited),
            bytes_received: total(|worker| &worker.bytes_received),
            bytes_sent: total(|worker| &worker.bytes_sent),
            failed_handshakes: total(|worker| &worker.failed_handshakes),
            dropped_datagrams: total(|worker| &worker.dropped_datagrams),
            ..Traffic::default()
        }
    }

    pub fn sum_histograms(
        workers: &[Arc<Self>],
        histogram: fn(&Self) -> &Histogram,
    ) -> HistogramTotals {
        workers
            .iter()
            .fold(HistogramTotals::default(), |sum, worker| sum.plus(&histogram(worker).totals()))
    }
}
