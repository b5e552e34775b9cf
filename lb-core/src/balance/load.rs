//! A server's load: its requests in flight and its latency.
//!
//! Times are in milliseconds. Any clock will do, as long as all calls use the same one.

use std::{
    sync::atomic::{
        AtomicU64,
        Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

/// The half-life of a latency estimate. A server that was fifty times slower than the rest is tried
/// again after about six half-lives.
const HALF_LIFE_MS: u32 = 1400;
/// A failure counts as at least this latency, so that a server that fails fast attracts no traffic.
const MIN_FAILURE_LATENCY_MS: f32 = 1000.0;
const MAX_LATENCY_MS: f32 = 600_000.0;
/// A thread reads the clock before it records a sample, so its time may be earlier than the
/// estimate's. Up to this much earlier counts as no time passed.
const MAX_CLOCK_SKEW_MS: u32 = 60_000;

const IN_FLIGHT: u64 = 1;
const AWAITING_RESPONSE: u64 = 1 << 32;

#[derive(Debug, Default)]
pub(crate) struct Load {
    /// The low 32 bits count requests in flight. The high 32 bits count those among them whose
    /// response has not begun.
    requests: AtomicU64,
    estimate: AtomicU64,
}

/// A peak EWMA of latency. It jumps to any slower sample, and decays gradually towards faster
/// samples.
#[derive(Clone, Copy)]
struct Estimate {
    /// 0 until the first sample.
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

    /// The weight that the estimate still has at `now`, from 1 down to 0.
    fn decay_factor(self, now: u64) -> f32 {
        let age = (now as u32).wrapping_sub(self.at);
        let age = if age > u32::MAX - MAX_CLOCK_SKEW_MS { 0 } else { age };
        // Approximates 2^(-age / half-life) by subtracting from the float's bits, which is linear
        // between whole half-lives. The result is close, and much faster to compute.
        let halvings = age.saturating_mul((1 << 23) / HALF_LIFE_MS);
        f32::from_bits(1_f32.to_bits().saturating_sub(halvings))
    }
}

impl Load {
    pub fn in_flight(&self) -> u32 {
        self.requests.load(SeqCst) as u32
    }

    /// Counts a new request. Returns false, and counts nothing, if `limit` requests are in flight.
    pub fn start(&self, limit: u32) -> bool {
        let count = |n: u64| ((n as u32) < limit).then_some(n + IN_FLIGHT + AWAITING_RESPONSE);
        self.requests.fetch_update(SeqCst, SeqCst, count).is_ok()
    }

    /// Call this at most once for each request, when the request stops waiting for its response.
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

    /// Each failure doubles the estimate, so a server that keeps failing ranks behind the others,
    /// however slow they are.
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

    /// An idle server's estimate decays, so that the server is tried again and can win traffic
    /// back. While a request awaits its response, the estimate does not decay: the server is
    /// already being tried, or it hangs.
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
