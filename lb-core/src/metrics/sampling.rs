//! Rate-limited sampling of requests and picks. It never makes a request wait.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use arc_swap::ArcSwapOption;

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

/// A ring buffer of the last `CAPACITY` samples. It has no lock: with one, a request would have to
/// either wait for a reader or lose its sample.
#[derive(Debug)]
pub(crate) struct RecentSamples<T, const CAPACITY: usize> {
    /// Each slot holds a sample and its sequence number.
    slots: [ArcSwapOption<(u64, T)>; CAPACITY],
    last_seq: AtomicU64,
}

impl<T, const CAPACITY: usize> Default for RecentSamples<T, CAPACITY> {
    fn default() -> Self {
        Self { slots: std::array::from_fn(|_| ArcSwapOption::empty()), last_seq: AtomicU64::new(0) }
    }
}

impl<T: Clone, const CAPACITY: usize> RecentSamples<T, CAPACITY> {
    /// Calls `sample` with the next sequence number, stores the result, and returns the number.
    pub fn record(&self, sample: impl FnOnce(u64) -> T) -> u64 {
        let seq = self.last_seq.fetch_add(1, Relaxed) + 1;
        self.slot(seq).store(Some(Arc::new((seq, sample(seq)))));
        seq
    }

    /// Changes the sample with this number, if it is still stored.
    pub fn amend(&self, seq: u64, change: impl FnOnce(&mut T)) {
        let Some(stored) = self.get(seq) else { return };
        let mut changed = stored.1.clone();
        change(&mut changed);
        // A newer sample may have taken the slot in the meantime, and it must stay.
        self.slot(seq).compare_and_swap(&stored, Some(Arc::new((seq, changed))));
    }

    /// The stored samples, oldest first.
    pub fn all(&self) -> Vec<T> {
        let last = self.last_seq.load(Relaxed);
        let first = last.saturating_sub(CAPACITY as u64) + 1;
        (first..=last).filter_map(|seq| Some(self.get(seq)?.1.clone())).collect()
    }

    /// `None` if the sample has been overwritten, or is still being recorded.
    fn get(&self, seq: u64) -> Option<Arc<(u64, T)>> {
        self.slot(seq).load_full().filter(|stored| stored.0 == seq)
    }

    fn slot(&self, seq: u64) -> &ArcSwapOption<(u64, T)> {
        &self.slots[(seq % CAPACITY as u64) as usize]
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

    #[test]
    fn the_oldest_samples_are_overwritten_and_cannot_be_amended() {
        let samples = RecentSamples::<u64, 3>::default();
        assert!(samples.all().is_empty());
        for _ in 0..5 {
            samples.record(|seq| seq * 10);
        }
        samples.amend(2, |sample| *sample += 1);
        samples.amend(4, |sample| *sample += 1);
        assert_eq!(samples.all(), [30, 41, 50]);
    }

    #[test]
    fn a_sample_is_kept_when_it_overlaps_with_another_call() {
        let samples = RecentSamples::<&str, 2>::default();
        samples.record(|_| {
            samples.record(|_| "second");
            assert_eq!(samples.all(), ["second"]);
            "first"
        });
        assert_eq!(samples.all(), ["first", "second"]);
        samples.amend(1, |sample| {
            samples.record(|_| "third");
            *sample = "amended too late";
        });
        assert_eq!(samples.all(), ["second", "third"]);
    }

    #[test]
    fn a_busy_reader_loses_no_sample_and_no_amendment() {
        let samples = RecentSamples::<bool, 2000>::default();
        let write = || {
            for _ in 0..1000 {
                samples.amend(samples.record(|_| false), |is_amended| *is_amended = true);
            }
        };
        std::thread::scope(|scope| {
            let writers = [scope.spawn(write), scope.spawn(write)];
            while !writers.iter().all(|writer| writer.is_finished()) {
                samples.all();
            }
        });
        assert_eq!(samples.all(), [true; 2000]);
    }
}
