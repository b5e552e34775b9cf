//! Replies counted by status and by how long they took. Counting takes no lock.

use std::{
    array::from_fn,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

/// Each doubling of the time has this many buckets, so a percentile is right to within 7%.
const STEPS: u32 = 8;
/// The width of the first buckets, in microseconds.
const GRAIN: u32 = 8;
/// Enough for nine minutes. Slower replies share the last.
const BUCKETS: usize = 192;

#[derive(Debug)]
pub(crate) struct Meter {
    statuses: [AtomicU32; 4],
    buckets: [AtomicU32; BUCKETS],
}

/// Counts that wrap round, so only the difference between two readings means anything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reading {
    /// Replies below 300, then 3xx, 4xx and 5xx.
    pub statuses: [u32; 4],
    buckets: [u32; BUCKETS],
}

impl Default for Meter {
    fn default() -> Self {
        Self { statuses: Default::default(), buckets: from_fn(|_| AtomicU32::new(0)) }
    }
}

impl Meter {
    pub fn record(&self, status: u16, took: Duration) {
        self.statuses[usize::from((status / 100).clamp(2, 5) - 2)].fetch_add(1, Relaxed);
        self.buckets[bucket(micros(took))].fetch_add(1, Relaxed);
    }

    pub fn read(&self) -> Reading {
        Reading {
            statuses: from_fn(|class| self.statuses[class].load(Relaxed)),
            buckets: from_fn(|bucket| self.buckets[bucket].load(Relaxed)),
        }
    }
}

impl Default for Reading {
    fn default() -> Self {
        Self { statuses: [0; 4], buckets: [0; BUCKETS] }
    }
}

impl Reading {
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        self.combine(earlier, u32::wrapping_sub)
    }

    #[must_use]
    pub fn plus(&self, other: &Self) -> Self {
        self.combine(other, u32::wrapping_add)
    }

    fn combine(&self, other: &Self, how: impl Fn(u32, u32) -> u32) -> Self {
        Self {
            statuses: from_fn(|class| how(self.statuses[class], other.statuses[class])),
            buckets: from_fn(|bucket| how(self.buckets[bucket], other.buckets[bucket])),
        }
    }

    /// The microseconds within which `percent` of the replies began, if there were any.
    pub fn percentile(&self, percent: u8) -> Option<u32> {
        let total: u64 = self.buckets.iter().copied().map(u64::from).sum();
        let (rank, mut seen) = ((total * u64::from(percent)).div_ceil(100).max(1), 0);
        let bucket = self.buckets.iter().position(|&count| {
            seen += u64::from(count);
            seen >= rank
        })?;
        Some(floor(bucket).midpoint(floor(bucket + 1)))
    }
}

pub(crate) fn micros(time: Duration) -> u32 {
    time.as_micros().try_into().unwrap_or(u32::MAX)
}

fn bucket(micros: u32) -> usize {
    let grains = micros / GRAIN;
    let doublings = (grains / STEPS).max(1).ilog2();
    ((doublings * STEPS + (grains >> doublings)) as usize).min(BUCKETS - 1)
}

/// The shortest time in a bucket.
fn floor(bucket: usize) -> u32 {
    let doublings = (bucket as u32 / STEPS).saturating_sub(1);
    ((bucket as u32 - doublings * STEPS) << doublings) * GRAIN
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn any_time_reads_back_within_7_percent(micros in 64_u32..500_000_000, shift in 0_u32..23) {
            let (meter, micros) = (Meter::default(), (micros >> shift).max(64));
            meter.record(200, Duration::from_micros(micros.into()));
            let read = meter.read().percentile(50).unwrap();
            assert!(f64::from(read.abs_diff(micros)) < 0.07 * f64::from(micros), "{read}");
        }
    }

    #[test]
    fn a_difference_holds_only_the_replies_in_between() {
        let meter = Meter::default();
        meter.record(200, Duration::MAX);
        let before = meter.read();
        assert_eq!(before.since(&before).percentile(50), None);
        for status in [101, 204, 302, 404, 503, 999].into_iter().cycle().take(96) {
            meter.record(status, Duration::from_millis(1));
        }
        (0..4).for_each(|_| meter.record(200, Duration::from_secs(1)));
        let between = meter.read().since(&before);
        assert_eq!(between.statuses, [36, 16, 16, 32]);
        let millis =
            [50, 95, 99].map(|percent| (between.percentile(percent).unwrap() + 500) / 1000);
        assert_eq!(millis, [1, 1, 1016]);
    }
}
