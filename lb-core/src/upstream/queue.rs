//! The queue of requests that found every server full, shared by all workers.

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

/// Room also comes without a request ending, as when a server joins.
const LOOK_EVERY: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(crate) struct Waiting {
    count: AtomicU32,
    /// Wakes waiters in the order that they came.
    freed: Notify,
}

impl Waiting {
    pub fn is_empty(&self) -> bool {
        self.count.load(SeqCst) == 0
    }

    pub fn wake_next(&self) {
        if !self.is_empty() {
            self.freed.notify_one();
        }
    }

    /// Calls `attempt` at each turn until it gives something. `None` means that the queue was full
    /// or the wait too long.
    pub async fn wait<T>(&self, queue: Queue, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
        let ahead =
            self.count.fetch_update(SeqCst, SeqCst, |n| (n < queue.size).then(|| n + 1)).ok()?;
        let _place = Place(self);
        let deadline = Instant::now() + queue.timeout;
        let mut turn = pin!(self.freed.notified());
        turn.as_mut().enable();
        // A request that ended just before this one queued has woken no one.
        let mut found = if ahead == 0 { attempt() } else { None };
        while found.is_none() && Instant::now() < deadline {
            if timeout_at(deadline.min(Instant::now() + LOOK_EVERY), turn.as_mut()).await.is_ok() {
                turn.set(self.freed.notified());
                turn.as_mut().enable();
            }
            found = attempt();
        }
        found
    }
}

struct Place<'a>(&'a Waiting);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.count.fetch_sub(1, SeqCst);
    }
}
