//! Keeping a few of many things, without ever making a request wait.

use std::{
    collections::VecDeque,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

/// Someone who tries a quiet balancer by hand sees every request.
const BURST: u64 = 16;
const IN_A_ROW: u64 = 4;

/// Lets one through for each `EVERY_MS`, after a burst.
#[derive(Debug, Default)]
pub(crate) struct Pace<const EVERY_MS: u64> {
    /// The time by which the samples so far will have been earned.
    earned_at: AtomicU64,
}

impl<const EVERY_MS: u64> Pace<EVERY_MS> {
    /// `now` is in milliseconds on any one clock.
    pub fn is_due(&self, now: u64) -> bool {
        // Samples come a few in a row, at a beat that fits no round rate. Evenly spaced ones would
        // keep meeting the same server of a rotation.
        let now = now - now % (IN_A_ROW * EVERY_MS - 7);
        let spend = |at: u64| (at < now + BURST * EVERY_MS).then(|| at.max(now) + EVERY_MS);
        self.earned_at.fetch_update(Relaxed, Relaxed, spend).is_ok()
    }
}

/// The last `KEPT` samples, and how many there have been.
#[derive(Debug)]
pub(crate) struct Recent<T, const KEPT: usize>(Mutex<(VecDeque<T>, u64)>);

impl<T, const KEPT: usize> Default for Recent<T, KEPT> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone, const KEPT: usize> Recent<T, KEPT> {
    /// Gives `sample` its number. Drops it rather than wait for a reader.
    pub fn record(&self, sample: impl FnOnce(u64) -> T) -> Option<u64> {
        let mut guard = self.0.try_lock().ok()?;
        let (samples, count) = &mut *guard;
        if samples.len() == KEPT {
            samples.pop_front();
        }
        *count += 1;
        samples.push_back(sample(*count));
        Some(*count)
    }

    /// Changes the sample with this number, if it is still kept and no one is reading.
    pub fn amend(&self, number: u64, change: impl FnOnce(&mut T)) {
        let Ok(mut guard) = self.0.try_lock() else { return };
        let (samples, count) = &mut *guard;
        samples.iter_mut().nth_back((*count - number) as usize).map(change);
    }

    /// Oldest first.
    pub fn all(&self) -> Vec<T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).0.iter().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_rotation_is_sampled_fairly_and_at_the_pace() {
        let (pace, mut sampled) = (Pace::<100>::default(), [0; 10]);
        for request in (0..10_000).filter(|request| pace.is_due(request * 10)) {
            sampled[request as usize % 10] += 1;
        }
        assert!(sampled.iter().all(|count| (85..=115).contains(count)), "{sampled:?}");
    }
}
