//! What is measured of one server: its requests in flight, and how fast it answers.
//!
//! Times are milliseconds on any one clock.

use std::{
    sync::atomic::{
        AtomicU64,
        Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

/// The time in which an old reading falls by half. A server that was fifty times slower than the
/// rest is tried again after about six of these.
const HALF_LIFE_MS: u32 = 1400;
/// A failure counts as at least this slow, so a server that fails fast attracts nothing.
const MIN_FAILURE_LATENCY_MS: f32 = 1000.0;
const MAX_LATENCY_MS: f32 = 600_000.0;
/// Threads read the clock before they report, so a report may seem to come from the past.
const MAX_CLOCK_SKEW_MS: u32 = 60_000;

const IN_FLIGHT: u64 = 1;
const AWAITING_RESPONSE: u64 = 1 << 32;

#[derive(Debug, Default)]
pub(crate) struct Load {
    /// Those in flight in the low half, and those of them whose reply has not begun in the high.
    requests: AtomicU64,
    estimate: AtomicU64,
}

/// A peak-EWMA: it jumps to any slower reading, and sinks gradually towards faster ones.
#[derive(Clone, Copy)]
struct Estimate {
    /// 0 until the first reading.
    millis: f32,
    at: u32,
}

impl Estimate {
    fn unpack(word: u64) -> Self {
        Self { millis: f32::from_bits((word >> 32) as u32), at: word as u32 }
    }

    fn pack(self) -> u64 {
        u64::from(self.millis.to_bits()) << 32 | u64::from(self.at)
    }

    /// How much it still counts, from 1 down to 0.
    fn decay_factor(self, now: u64) -> f32 {
        let age = (now as u32).wrapping_sub(self.at);
        let age = if age > u32::MAX - MAX_CLOCK_SKEW_MS { 0 } else { age };
        // Halvings in the exponent, and a straight line between them. It is close, and far quicker.
        let halvings = age.saturating_mul((1 << 23) / HALF_LIFE_MS);
        f32::from_bits(1_f32.to_bits().saturating_sub(halvings))
    }
}

impl Load {
    pub fn in_flight(&self) -> u32 {
        self.requests.load(SeqCst) as u32
    }

    /// Counts a request, unless there are `limit` already.
    pub fn start(&self, limit: u32) -> bool {
        let count = |n: u64| ((n as u32) < limit).then_some(n + IN_FLIGHT + AWAITING_RESPONSE);
        self.requests.fetch_update(SeqCst, SeqCst, count).is_ok()
    }

    /// At most once for each request, when it stops waiting for its reply.
    pub fn stop_waiting(&self) {
        self.requests.fetch_sub(AWAITING_RESPONSE, Relaxed);
    }

    pub fn end(&self, was_waiting: bool) {
        self.requests.fetch_sub(IN_FLIGHT + u64::from(was_waiting) * AWAITING_RESPONSE, SeqCst);
    }

    pub fn record(&self, latency: Duration, now: u64) {
        let sample = latency.as_secs_f32() * 1000.0;
        self.update(now, |old| {
            let decay = if sample < old.millis { old.decay_factor(now) } else { 0.0 };
            old.millis * decay + sample * (1.0 - decay)
        });
    }

    /// Doubling puts a server that keeps failing behind the others, however slow they are.
    pub fn record_failure(&self, now: u64) {
        self.update(now, |old| {
            (2.0 * old.millis * old.decay_factor(now)).max(MIN_FAILURE_LATENCY_MS)
        });
    }

    fn update(&self, now: u64, next: impl Fn(Estimate) -> f32) {
        let _ = self.estimate.fetch_update(Relaxed, Relaxed, |word| {
            let millis = next(Estimate::unpack(word)).clamp(0.001, MAX_LATENCY_MS);
            Some(Estimate { millis, at: now as u32 }.pack())
        });
    }

    /// An unused server's estimate fades, so that it is tried again and can win traffic back. One
    /// that owes a reply keeps its estimate: it is being tried already, or it hangs.
    pub fn latency_ms(&self, now: u64) -> Option<f64> {
        let estimate = Estimate::unpack(self.estimate.load(Relaxed));
        let decay = if self.requests.load(Relaxed) >= AWAITING_RESPONSE {
            1.0
        } else {
            estimate.decay_factor(now)
        };
        (estimate.millis > 0.0).then(|| f64::from(estimate.millis * decay))
    }
}
