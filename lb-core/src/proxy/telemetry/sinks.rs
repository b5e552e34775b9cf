//! Where one worker's records go.

use std::{
    rc::Rc,
    sync::{Arc, mpsc::SyncSender},
};

use super::{AccessRecord, RequestSampler, WorkerCounters};
use crate::proxy::{settings::SettingsCache, shutdown::Shutdown};

pub(crate) struct Telemetry {
    pub counters: Arc<WorkerCounters>,
    pub(super) sampler: Arc<RequestSampler>,
    access_log: SyncSender<Box<AccessRecord>>,
    settings: SettingsCache,
    shutdown: Rc<Shutdown>,
}

impl Telemetry {
    pub(in crate::proxy) fn new(
        counters: Arc<WorkerCounters>,
        sampler: Arc<RequestSampler>,
        access_log: SyncSender<Box<AccessRecord>>,
        settings: SettingsCache,
        shutdown: Rc<Shutdown>,
    ) -> Self {
        Self { counters, sampler, access_log, settings, shutdown }
    }

    /// Why a request is being dropped unfinished, if the balancer itself is the cause.
    pub(super) fn abort_reason(&self) -> Option<&'static str> {
        self.shutdown.is_aborted().then_some("The balancer stopped before the reply had ended.")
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
