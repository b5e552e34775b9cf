//! What probes and connection attempts have shown about a server: that it is slow, or that it has
//! failed.

use std::sync::{
    Mutex, PoisonError,
    atomic::{AtomicU8, Ordering::SeqCst},
};

use tokio::time::Instant;

const NOTHING: u8 = 0;
/// The server has timed out, and has not failed in any other way since.
const TIMED_OUT: u8 = 1;
/// The server has refused a connection or answered a probe wrongly, and has not passed since.
const FAILED: u8 = 2;

#[derive(Debug, Default)]
pub(crate) struct Evidence {
    worst: AtomicU8,
    /// When the latest probe that passed was sent. No request reads this.
    last_pass: Mutex<Option<Instant>>,
}

impl Evidence {
    pub fn record_timeout(&self) {
        let _ = self.worst.compare_exchange(NOTHING, TIMED_OUT, SeqCst, SeqCst);
    }

    pub fn record_failure(&self) {
        self.worst.store(FAILED, SeqCst);
    }

    /// A pass does not clear a timeout, because a slow server must go on getting requests until it
    /// has passed often enough to be healthy.
    pub fn record_pass(&self, sent_at: Instant) {
        let _ = self.worst.compare_exchange(FAILED, NOTHING, SeqCst, SeqCst);
        *self.last_pass.lock().unwrap_or_else(PoisonError::into_inner) = Some(sent_at);
    }

    /// Forgets timeouts and failures, for a server whose health is judged afresh.
    pub fn reset(&self) {
        self.worst.store(NOTHING, SeqCst);
    }

    pub fn has_only_timed_out(&self) -> bool {
        self.worst.load(SeqCst) == TIMED_OUT
    }

    pub fn has_failed(&self) -> bool {
        self.worst.load(SeqCst) == FAILED
    }

    /// Whether a probe that was sent later than `time` has passed.
    pub fn has_passed_after(&self, time: Instant) -> bool {
        *self.last_pass.lock().unwrap_or_else(PoisonError::into_inner) > Some(time)
    }
}
