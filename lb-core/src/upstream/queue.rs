//! The queue of requests that found every server at its `max_connections`. All workers share it.

use std::{
    pin::pin,
    sync::atomic::{AtomicU32, Ordering::SeqCst},
    time::Duration,
};

use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use crate::config::Queue;

/// Waiters also poll, because capacity can appear without a request ending: a server may join.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct WaitQueue {
    count: AtomicU32,
    /// Wakes waiters in the order of their arrival.
    freed: Notify,
}

impl WaitQueue {
    pub fn is_empty(&self) -> bool {
        self.count.load(SeqCst) == 0
    }

    pub fn wake_next(&self) {
        if !self.is_empty() {
            self.freed.notify_one();
        }
    }

    /// Calls `attempt` after each wake-up until it returns a value. Returns `None` if the queue is
    /// full or the wait times out.
    pub async fn wait<T>(&self, queue: Queue, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
        let ahead =
            self.count.fetch_update(SeqCst, SeqCst, |n| (n < queue.size).then(|| n + 1)).ok()?;
        let _slot = QueueSlot(self);
        let deadline = Instant::now() + queue.timeout;
        let mut notified = pin!(self.freed.notified());
        notified.as_mut().enable();
        // A request may have ended just before this one queued, and then it woke no waiter.
        let mut found = if ahead == 0 { attempt() } else { None };
        while found.is_none() && Instant::now() < deadline {
            if timeout_at(deadline.min(Instant::now() + POLL_INTERVAL), notified.as_mut())
                .await
                .is_ok()
            {
                notified.set(self.freed.notified());
                notified.as_mut().enable();
            }
            found = attempt();
        }
        found
    }
}

struct QueueSlot<'a>(&'a WaitQueue);

impl Drop for QueueSlot<'_> {
    fn drop(&mut self) {
        self.0.count.fetch_sub(1, SeqCst);
    }
}
