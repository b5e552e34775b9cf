//! Each worker's counters, summed only when someone looks.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use http::StatusCode;

use crate::{
    model::Traffic,
    registry::{Meter, Reading},
};

/// Aligned so that no two workers write to one cache line.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Counters {
    requests: Counter,
    errors: Counter,
    pub unserved: Counter,
    pub cut_off: Counter,
    pub meter: Meter,
}

impl Counters {
    pub fn count(&self, status: StatusCode, took: Duration) {
        self.requests.increment();
        if status.is_server_error() {
            self.errors.increment();
        }
        self.meter.record(status.as_u16(), took);
    }
}

/// Has one writer, so counting needs no locked instruction.
#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub fn increment(&self) {
        self.0.store(self.get() + 1, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub(super) fn sum(workers: &[Arc<Counters>]) -> Traffic {
    let total = |read: fn(&Counters) -> u64| workers.iter().map(|worker| read(worker)).sum();
    Traffic {
        requests: total(|worker| worker.requests.get()),
        errors: total(|worker| worker.errors.get()),
        unserved: total(|worker| worker.unserved.get()),
        cut_off: total(|worker| worker.cut_off.get()),
        ..Traffic::default()
    }
}

pub(super) fn read(workers: &[Arc<Counters>]) -> Reading {
    workers.iter().fold(Reading::default(), |sum, worker| sum.plus(&worker.meter.read()))
}
