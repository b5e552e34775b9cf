//! One request's hold on a server.

use std::sync::{
    Arc,
    atomic::Ordering::{Relaxed, SeqCst},
};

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
    is_judged: bool,
}

impl InFlight {
    /// Starts a request, unless the server already has `limit` of them or has just been withdrawn.
    pub(super) fn start(
        backend: &Arc<Backend>,
        limit: Option<Count>,
        is_trial: bool,
    ) -> Option<Self> {
        let limit = limit.map_or(u32::MAX, Count::get);
        let counted =
            backend.in_flight.fetch_update(SeqCst, SeqCst, |n| (n < limit).then(|| n + 1));
        if counted.is_err() {
            end_trial(backend, is_trial, Verdict::Void);
            return None;
        }
        let request = Self { backend: backend.clone(), is_trial, is_judged: false };
        // Checked after counting, so no request starts once a drain has been seen to reach zero.
        backend.is_usable().then(|| {
            backend.requests.fetch_add(1, Relaxed);
            request
        })
    }

    pub fn backend(&self) -> &Arc<Backend> {
        &self.backend
    }

    /// The server has begun a good reply. That passes a trial, which must not last as long as a
    /// stream does.
    pub fn answered(&mut self) {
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
        let Backend { failures, breaker, commons, .. } = &*self.backend;
        failures.fetch_add(1, Relaxed);
        end_trial(&self.backend, std::mem::take(&mut self.is_trial), Verdict::Failed);
        if breaker.count_failure(&commons.forwarding.breaker) && self.backend.is_usable() {
            commons.open_breaker(&self.backend, Instant::now());
        }
    }
}

fn end_trial(backend: &Backend, is_trial: bool, verdict: Verdict) {
    if is_trial {
        let now = backend.commons.millis(Instant::now());
        backend.breaker.end_trial(verdict, now, &backend.commons.forwarding.breaker);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        end_trial(&self.backend, self.is_trial, Verdict::Void);
        self.backend.in_flight.fetch_sub(1, SeqCst);
        self.backend.commons.waiting.wake_next();
    }
}
