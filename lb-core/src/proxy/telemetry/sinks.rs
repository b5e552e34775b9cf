//! Where one worker's records go.

use std::sync::{Arc, mpsc::SyncSender};

use super::{AccessRecord, RequestSampler, WorkerCounters};
use crate::proxy::settings::SettingsCache;

pub(crate) struct Telemetry {
    pub counters: Arc<WorkerCounters>,
    pub(super) sampler: Arc<RequestSampler>,
    access_log: SyncSender<Box<AccessRecord>>,
    settings: SettingsCache,
}

impl Telemetry {
    pub(in crate::proxy) fn new(
        counters: Arc<WorkerCounters>,
        sampler: Arc<RequestSampler>,
        access_log: SyncSender<Box<AccessRecord>>,
        settings: SettingsCache,
    ) -> Self {
        Self { counters, sampler, access_log, settings }
    }

    pub(super) fn logs_access(&self) -> bool {
        self.settings.with(|settings| settings.logs_access)
    }

    /// Never waits. If the queue is full, the record is dropped and counted.
    pub(super) fn log_access(&self, record: Box<AccessRecord>) {
        if self.access_log.try_send(record).is_err() {
            self.counters.dropped_access_records.increment();
        }
    }
}
