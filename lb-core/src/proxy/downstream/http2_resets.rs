//! Tells a flood of cancelled streams (CVE-2023-44487) from a client that has changed its mind.
//!
//! A cancelled stream does not count towards the limit on streams, so that limit cannot slow a flood.
//! h2 notices only a flood that arrives faster than its streams are accepted.

use std::time::Duration;

use tokio::time::Instant;

use crate::http::MAX_HTTP2_STREAMS;

/// A stream that is cancelled later than this has held its place for a while, like any other.
const MAX_LIFETIME: Duration = Duration::from_millis(50);
const WINDOW: Duration = Duration::from_secs(10);
/// This allows cancelling all the streams that were offered, about once a second.
const MAX_CANCELLED_PER_WINDOW: u32 = 10 * MAX_HTTP2_STREAMS;

#[derive(Clone, Copy)]
pub(super) struct ResetCounter {
    window_began: Instant,
    opened: u32,
    cancelled: u32,
}

impl ResetCounter {
    pub fn new(now: Instant) -> Self {
        Self { window_began: now, opened: 0, cancelled: 0 }
    }

    pub fn count_opened(&mut self) {
        self.opened = self.opened.saturating_add(1);
    }

    /// Counts a stream that the client has reset before any response.
    pub fn count_cancelled(&mut self, opened_at: Instant, now: Instant) {
        if now - self.window_began > WINDOW {
            *self = Self::new(now);
        }
        self.cancelled += u32::from(now - opened_at <= MAX_LIFETIME);
    }

    /// A busy client that hedges its requests cancels many streams, but no more than half of them.
    pub fn is_flood(&self) -> bool {
        self.cancelled > MAX_CANCELLED_PER_WINDOW && self.cancelled > self.opened / 3 * 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Simulates a minute. Each second, `streams` are opened and `cancelled` of them are reset.
    fn is_ever_a_flood(streams: u32, cancelled: u32, lifetime_millis: u64) -> bool {
        let start = Instant::now();
        let mut counter = ResetCounter::new(start);
        (0..60).map(|second| start + Duration::from_secs(second)).any(|opened_at| {
            let now = opened_at + Duration::from_millis(lifetime_millis);
            (0..streams).any(|stream| {
                counter.count_opened();
                if stream * cancelled % streams < cancelled {
                    counter.count_cancelled(opened_at, now);
                }
                counter.is_flood()
            })
        })
    }

    #[test]
    fn only_many_quick_cancellations_of_most_streams_are_a_flood() {
        assert!(is_ever_a_flood(300, 300, 0));
        assert!(is_ever_a_flood(2000, 1600, 50));
        assert!(!is_ever_a_flood(200, 200, 0), "too few");
        assert!(!is_ever_a_flood(2000, 2000, 51), "deadlines");
        assert!(!is_ever_a_flood(2000, 1000, 0), "hedging");
    }
}
