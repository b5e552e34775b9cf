//! One request's hold on a server.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use http::StatusCode;
use tokio::time::Instant;

use super::{Backend, breaker::Verdict};
use crate::model::Count;

/// Counts one request against a server until dropped, however the request ends. Dropped without a
/// verdict, it says nothing of the server.
#[derive(Debug)]
pub struct InFlight {
    backend: Arc<Backend>,
    /// One of a half-open breaker's trials, and not judged yet.
    is_trial: bool,
    is_waiting: bool,
    is_judged: bool,
}

impl InFlight {
    /// Starts a request, unless the server already has `limit` of them, or is not `still_welcome`
    /// once it has been counted.
    pub(crate) fn start(
        backend: &Arc<Backend>,
        limit: Option<Count>,
        is_trial: bool,
        still_welcome: impl FnOnce() -> bool,
    ) -> Option<Self> {
        if !backend.load.start(limit.map_or(u32::MAX, Count::get)) {
            end_trial(backend, is_trial, Verdict::Void);
            return None;
        }
        let request =
            Self { backend: backend.clone(), is_trial, is_waiting: true, is_judged: false };
        still_welcome().then(|| {
            backend.requests.fetch_add(1, Relaxed);
            request
        })
    }

    pub fn backend(&self) -> &Arc<Backend> {
        &self.backend
    }

    /// The server has begun a reply. A good one passes a trial, which must not last as long as a
    /// stream does.
    pub fn answered(&mut self, status: StatusCode, took: Duration, now: Instant) {
        self.backend.meter.get_or_init(Box::default).record(status.as_u16(), took);
        if status.is_server_error() {
            return self.failed();
        }
        self.backend.load.record(took, self.backend.commons.millis(now));
        self.stop_waiting();
        end_trial(&self.backend, std::mem::take(&mut self.is_trial), Verdict::Passed);
    }

    /// The reply is complete.
    pub fn succeeded(&mut self) {
        if !std::mem::replace(&mut self.is_judged, true) {
            self.backend.breaker.count_success();
        }
    }

    pub fn failed(&mut self) {
        if std::mem::replace(&mut self.is_judged, true) {
            return;
        }
        self.stop_waiting();
        let (Backend { failures, breaker, commons, load, .. }, now) =
            (&*self.backend, Instant::now());
        load.record_failure(commons.millis(now));
        failures.fetch_add(1, Relaxed);
        end_trial(&self.backend, std::mem::take(&mut self.is_trial), Verdict::Failed);
        if breaker.count_failure(&commons.forwarding.load().breaker) && self.backend.is_usable() {
            commons.open_breaker(&self.backend, now);
        }
    }

    fn stop_waiting(&mut self) {
        if std::mem::take(&mut self.is_waiting) {
            self.backend.load.stop_waiting();
        }
    }
}

fn end_trial(backend: &Backend, is_trial: bool, verdict: Verdict) {
    if is_trial {
        let now = backend.commons.millis(Instant::now());
        backend.breaker.end_trial(verdict, now, &backend.commons.forwarding.load().breaker);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        end_trial(&self.backend, self.is_trial, Verdict::Void);
        self.backend.load.end(self.is_waiting);
        self.backend.commons.waiting.wake_next();
    }
}
