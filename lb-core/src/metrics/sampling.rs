//! Rate-limited sampling of requests and picks. It never makes a request wait.

use std::{
    collections::VecDeque,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

/// With this burst, someone who tries an idle balancer by hand sees every request.
const BURST: u64 = 16;
const RUN_LENGTH: u64 = 4;

/// A token bucket that allows one sample per `INTERVAL_MS`, after an initial burst.
#[derive(Debug, Default)]
pub(crate) struct SampleLimiter<const INTERVAL_MS: u64> {
    /// The time at which the bucket will be full again.
    full_at: AtomicU64,
}

impl<const INTERVAL_MS: u64> SampleLimiter<INTERVAL_MS> {
    /// Whether to take a sample. `now` is in milliseconds, always on the same clock.
    pub fn is_due(&self, now: u64) -> bool {
        // Tokens are released a few at a time, at an interval that is not a round number. Evenly
        // spaced samples would keep hitting the same server of a round robin.
        let now = now - now % (RUN_LENGTH * INTERVAL_MS - 7);
        let spend = |at: u64| (at < now + BURST * INTERVAL_MS).then(|| at.max(now) + INTERVAL_MS);
        self.full_at.fetch_update(Relaxed, Relaxed, spend).is_ok()
    }
}

/// The last `CAPACITY` samples, and the total number recorded.
#[derive(Debug)]
pub(crate) struct RecentSamples<T, const CAPACITY: usize>(Mutex<(VecDeque<T>, u64)>);

impl<T, const CAPACITY: usize> Default for RecentSamples<T, CAPACITY> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone, const CAPACITY: usize> RecentSamples<T, CAPACITY> {
    /// Calls `sample` with the next sequence number, stores the result, and returns the number.
    /// If another thread holds the lock, the sample is skipped.
    pub fn record(&self, sample: impl FnOnce(u64) -> T) -> Option<u64> {
        let mut guard = self.0.try_lock().ok()?;
        let (samples, count) = &mut *guard;
        if samples.len() == CAPACITY {
            samples.pop_front();
        }
        *count += 1;
        samples.push_back(sample(*count));
        Some(*count)
    }

    /// Changes the sample with this number, if it is still stored and the lock is free.
    pub fn amend(&self, number: u64, change: impl FnOnce(&mut T)) {
        let Ok(mut guard) = self.0.try_lock() else { return };
        let (samples, count) = &mut *guard;
        samples.iter_mut().nth_back((*count - number) as usize).map(change);
    }

    /// The stored samples, oldest first.
    pub fn all(&self) -> Vec<T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).0.iter().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_rotation_is_sampled_fairly_and_at_the_rate() {
        let (limiter, mut sampled) = (SampleLimiter::<100>::default(), [0; 10]);
        for request in (0..10_000).filter(|request| limiter.is_due(request * 10)) {
            sampled[request as usize % 10] += 1;
        }
        assert!(sampled.iter().all(|count| (85..=115).contains(count)), "{sampled:?}");
    }
}
