//! A histogram of response times, with counts by status class. Recording takes no lock.

use std::{
    array::from_fn,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// The first two digits of the bucket boundaries, repeated in each power of ten. With them a
/// percentile is accurate to 7%, and round times such as 250 ms fall on a boundary.
const EDGES: [u8; 24] = [
    10, 11, 12, 13, 14, 15, 16, 18, 20, 22, 25, 28, 30, 33, 36, 40, 45, 50, 55, 60, 65, 72, 80, 90,
];
/// The buckets span 10 µs to 15 minutes. Times outside that go into the first or the last bucket.
const BUCKETS: usize = 8 * EDGES.len();

/// Maps the first two digits of a time to an index in [`EDGES`].
const STEP: [u8; 100] = {
    let (mut steps, mut digits) = ([0; 100], 11);
    while digits < 100 {
        let next = steps[digits - 1] as usize + 1;
        steps[digits] =
            steps[digits - 1] + (next < EDGES.len() && EDGES[next] as usize == digits) as u8;
        digits += 1;
    }
    steps
};

#[derive(Debug)]
pub(crate) struct Histogram {
    statuses: [AtomicU64; 4],
    micros: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
}

/// A histogram's counts since the process started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HistogramTotals {
    /// Responses below 300, then 3xx, 4xx and 5xx.
    pub statuses: [u64; 4],
    /// The sum of all response times.
    pub micros: u64,
    buckets: [u64; BUCKETS],
}

/// A histogram's counts in 32 bits, which halves their size. The counts wrap, so only the
/// difference between two snapshots is meaningful.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HistogramSnapshot {
    /// Responses below 300, then 3xx, 4xx and 5xx.
    pub statuses: [u32; 4],
    buckets: [u32; BUCKETS],
}

impl Default for Histogram {
    fn default() -> Self {
        let (statuses, micros) = Default::default();
        Self { statuses, micros, buckets: from_fn(|_| AtomicU64::new(0)) }
    }
}

impl Histogram {
    pub fn record(&self, status: u16, took: Duration) {
        self.add(status, took, |count, more| _ = count.fetch_add(more, Relaxed));
    }

    /// Like [`Self::record`], but avoids locked instructions. Only one thread may write.
    pub fn record_single_writer(&self, status: u16, took: Duration) {
        self.add(status, took, |count, more| count.store(count.load(Relaxed) + more, Relaxed));
    }

    fn add(&self, status: u16, took: Duration, add: impl Fn(&AtomicU64, u64)) {
        let micros = micros(took);
        add(&self.statuses[usize::from((status / 100).clamp(2, 5) - 2)], 1);
        add(&self.micros, micros.into());
        add(&self.buckets[bucket(micros)], 1);
    }

    pub fn totals(&self) -> HistogramTotals {
        HistogramTotals {
            statuses: from_fn(|class| self.statuses[class].load(Relaxed)),
            micros: self.micros.load(Relaxed),
            buckets: from_fn(|bucket| self.buckets[bucket].load(Relaxed)),
        }
    }

    pub fn snapshot(&self) -> HistogramSnapshot {
        self.totals().snapshot()
    }
}

impl Default for HistogramTotals {
    fn default() -> Self {
        Self { statuses: [0; 4], micros: 0, buckets: [0; BUCKETS] }
    }
}

impl HistogramTotals {
    #[must_use]
    pub fn plus(&self, other: &Self) -> Self {
        Self {
            statuses: from_fn(|class| self.statuses[class] + other.statuses[class]),
            micros: self.micros + other.micros,
            buckets: from_fn(|bucket| self.buckets[bucket] + other.buckets[bucket]),
        }
    }

    pub fn snapshot(&self) -> HistogramSnapshot {
        let wrapped = |count: u64| count as u32;
        HistogramSnapshot {
            statuses: self.statuses.map(wrapped),
            buckets: self.buckets.map(wrapped),
        }
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// How many responses took at most `micros`. The count is exact if `micros` is 1, 2.5 or 5
    /// times a power of ten.
    pub fn within(&self, micros: u32) -> u64 {
        self.buckets[..=bucket(micros)].iter().sum()
    }

    /// The given percentile in microseconds, or `None` if there were no responses.
    pub fn percentile(&self, percent: u8) -> Option<u32> {
        percentile(self.buckets.iter().copied(), percent)
    }
}

impl Default for HistogramSnapshot {
    fn default() -> Self {
        Self { statuses: [0; 4], buckets: [0; BUCKETS] }
    }
}

impl HistogramSnapshot {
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

    /// The given percentile in microseconds, or `None` if there were no responses.
    pub fn percentile(&self, percent: u8) -> Option<u32> {
        percentile(self.buckets.iter().copied().map(u64::from), percent)
    }
}

fn percentile(mut buckets: impl Iterator<Item = u64> + Clone, percent: u8) -> Option<u32> {
    let total: u64 = buckets.clone().sum();
    let (rank, mut seen) = ((total * u64::from(percent)).div_ceil(100).max(1), 0);
    let bucket = buckets.position(|count| {
        seen += count;
        seen >= rank
    })?;
    Some(edge(bucket).midpoint(edge(bucket + 1)))
}

pub(crate) fn micros(time: Duration) -> u32 {
    time.as_micros().try_into().unwrap_or(u32::MAX)
}

/// A bucket holds the times above its own edge, up to and including the next.
fn bucket(micros: u32) -> usize {
    let (mut digits, mut tens) = (micros.saturating_sub(1), 0);
    while digits >= 100 {
        (digits, tens) = (digits / 10, tens + 1);
    }
    (tens * EDGES.len() + usize::from(STEP[digits as usize])).min(BUCKETS - 1)
}

fn edge(bucket: usize) -> u32 {
    u32::from(EDGES[bucket % EDGES.len()]) * 10_u32.pow((bucket / EDGES.len()) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(lb_input::fuzz::config(256))]

        #[test]
        fn any_time_reads_back_within_7_percent(micros in 64_u32..500_000_000, shift in 0_u32..23) {
            let (histogram, micros) = (Histogram::default(), (micros >> shift).max(64));
            histogram.record(200, Duration::from_micros(micros.into()));
            let median = histogram.snapshot().percentile(50).unwrap();
            assert!(f64::from(median.abs_diff(micros)) < 0.07 * f64::from(micros), "{median}");
        }
    }

    #[test]
    fn a_difference_holds_only_the_replies_in_between() {
        let histogram = Histogram::default();
        histogram.record(200, Duration::MAX);
        let before = histogram.snapshot();
        assert_eq!(before.since(&before).percentile(50), None);
        for status in [101, 204, 302, 404, 503, 999].into_iter().cycle().take(96) {
            histogram.record(status, Duration::from_millis(1));
        }
        (0..4).for_each(|_| histogram.record(200, Duration::from_secs(1)));
        let between = histogram.snapshot().since(&before);
        assert_eq!(between.statuses, [36, 16, 16, 32]);
        let millis =
            [50, 95, 99].map(|percent| (between.percentile(percent).unwrap() + 500) / 1000);
        assert_eq!(millis, [1, 1, 950]);
    }

    #[test]
    fn a_round_time_is_an_exact_bucket_boundary() {
        let histogram = Histogram::default();
        for micros in [0, 2499, 2500, 2501, 10_000_000, 10_000_001] {
            histogram.record(200, Duration::from_micros(micros));
        }
        let totals = histogram.totals();
        assert_eq!([1000, 2500, 5000, 10_000_000].map(|edge| totals.within(edge)), [1, 3, 4, 5]);
        assert_eq!((totals.count(), totals.micros), (6, 20_007_501));
    }
}
