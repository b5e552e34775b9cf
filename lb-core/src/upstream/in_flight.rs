//! A guard that counts one request as in flight to a server.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use http::StatusCode;
use tokio::time::Instant;

use super::{Backend, breaker::Outcome};
use crate::model::Count;

/// Counts one request against a server until it is dropped. If it is dropped before
/// [`Self::succeeded`] or [`Self::failed`], the request does not affect the server's breaker.
#[derive(Debug)]
pub struct InFlight {
    backend: Arc<Backend>,
    /// The request is a trial of a half-open breaker, and its outcome is not known yet.
    is_trial: bool,
    /// The server has not begun its response.
    is_waiting: bool,
    has_outcome: bool,
    excused_from: Option<Instant>,
}

impl InFlight {
    /// Counts a request. Returns `None` if the server already has `limit` requests, or if
    /// `is_still_eligible`, which is called after counting, returns false.
    pub(super) fn start(
        backend: &Arc<Backend>,
        limit: Option<Count>,
        is_trial: bool,
        is_still_eligible: impl FnOnce() -> bool,
    ) -> Option<Self> {
        if !backend.load.start(limit.map_or(u32::MAX, Count::get)) {
            end_trial(backend, is_trial, Outcome::Inconclusive);
            return None;
        }
        let request = Self {
            backend: backend.clone(),
            is_trial,
            is_waiting: true,
            has_outcome: false,
            excused_from: None,
        };
        is_still_eligible().then(|| {
            backend.requests.fetch_add(1, Relaxed);
            request
        })
    }

    pub fn backend(&self) -> &Arc<Backend> {
        &self.backend
    }

    /// Records the response head. A status below 500 passes a breaker trial at once, so that a
    /// long stream does not keep the breaker half open.
    pub fn answered(&mut self, status: StatusCode, took: Duration, now: Instant) {
        self.backend.histogram.get_or_init(Box::default).record(status.as_u16(), took);
        if status.is_server_error() {
            return self.failed();
        }
        self.backend.load.record(took, self.backend.pool_shared.millis(now));
        self.stop_waiting();
        end_trial(&self.backend, std::mem::take(&mut self.is_trial), Outcome::Passed);
    }

    /// Records that the whole response has arrived.
    pub fn succeeded(&mut self) {
        if !std::mem::replace(&mut self.has_outcome, true) {
            self.backend.breaker.count_success();
        }
    }

    /// From `time` on, a failure is the request's own doing, and does not count against the server.
    pub(crate) fn excuse_from(&mut self, time: Instant) {
        self.excused_from.get_or_insert(time);
    }

    /// Counts a failure against the server, which may open its breaker.
    pub fn failed(&mut self) {
        let is_excused = self.excused_from.is_some_and(|time| time <= Instant::now());
        if std::mem::replace(&mut self.has_outcome, true) || is_excused {
            return;
        }
        self.stop_waiting();
        let (Backend { failures, breaker, pool_shared, load, .. }, now) =
            (&*self.backend, Instant::now());
        load.record_failure(pool_shared.millis(now));
        failures.fetch_add(1, Relaxed);
        end_trial(&self.backend, std::mem::take(&mut self.is_trial), Outcome::Failed);
        if breaker.count_failure(&pool_shared.forwarding.load().breaker) && self.backend.is_usable()
        {
            pool_shared.open_breaker(&self.backend, now);
        }
    }

    fn stop_waiting(&mut self) {
        if std::mem::take(&mut self.is_waiting) {
            self.backend.load.stop_waiting();
        }
    }
}

fn end_trial(backend: &Backend, is_trial: bool, outcome: Outcome) {
    if is_trial {
        let now = backend.pool_shared.millis(Instant::now());
        backend.breaker.end_trial(outcome, now, &backend.pool_shared.forwarding.load().breaker);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        end_trial(&self.backend, self.is_trial, Outcome::Inconclusive);
        self.backend.load.end(self.is_waiting);
        self.backend.pool_shared.queue.wake_next();
    }
}
