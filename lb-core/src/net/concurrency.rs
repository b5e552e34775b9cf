//! Bounds how many probes or look-ups run at once, without letting those that hang starve the rest.

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::metrics::Limit;

pub(crate) struct ConcurrencyLimit {
    all: Semaphore,
    /// Work that is likely to hang needs one of these too, so it never gets over half of `all`.
    slow: Semaphore,
    limit: Limit,
}

impl ConcurrencyLimit {
    /// `limit` is recorded each time that something has to wait.
    pub fn new(max: usize, limit: Limit) -> Self {
        let max = max.clamp(2, Semaphore::MAX_PERMITS);
        Self { all: Semaphore::new(max), slow: Semaphore::new(max / 2), limit }
    }

    /// Waits for a turn, which lasts until the result is dropped.
    pub async fn acquire(&self, is_likely_to_hang: bool) -> [Option<SemaphorePermit<'_>>; 2] {
        let slow = if is_likely_to_hang { self.take(&self.slow).await } else { None };
        [slow, self.take(&self.all).await]
    }

    async fn take<'a>(&self, permits: &'a Semaphore) -> Option<SemaphorePermit<'a>> {
        if let Ok(permit) = permits.try_acquire() {
            return Some(permit);
        }
        self.limit.reached();
        // Boxed, so that the rare wait does not enlarge every server's task.
        Box::pin(permits.acquire()).await.ok()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn work_that_hangs_leaves_half_of_the_turns_to_the_rest() {
        let limit = ConcurrencyLimit::new(8, Limit::Probes);
        let take_all =
            |hangs| Vec::from_iter((0..9).map_while(|_| limit.acquire(hangs).now_or_never()));
        let (hanging, others) = (take_all(true), take_all(false));
        assert_eq!((hanging.len(), others.len()), (4, 4));
        drop((hanging, others));
        assert_eq!(take_all(false).len(), 8);
    }
}
