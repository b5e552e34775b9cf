//! A pool's retry budget: a fifth of its recent requests, plus ten a second.
//!
//! When most requests fail, retrying them all would multiply the load on servers that are already
//! in trouble. Times are whole seconds on the pool's clock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How long a request counts towards the budget.
const WINDOW_SECONDS: usize = 10;
const REQUESTS_PER_RETRY: u64 = 5;
/// Without this minimum, a pool with little traffic could not retry at all.
const MIN_RETRIES_PER_SECOND: u32 = 10;

/// A count for one second. It restarts from zero when it is used for a later second.
#[derive(Debug, Default)]
struct SecondCounter(AtomicU64);

impl SecondCounter {
    /// Adds one and returns the count before it.
    fn add(&self, second: u32) -> u32 {
        let fresh = u64::from(second) << 32;
        if self.0.load(Relaxed) < fresh {
            self.0.fetch_max(fresh, Relaxed);
        }
        self.0.fetch_add(1, Relaxed) as u32
    }

    fn since(&self, oldest: u32) -> u64 {
        let word = self.0.load(Relaxed);
        if word >> 32 >= u64::from(oldest) { word & u64::from(u32::MAX) } else { 0 }
    }
}

#[derive(Debug, Default)]
struct Window([SecondCounter; WINDOW_SECONDS]);

impl Window {
    fn add(&self, second: u32) {
        self.0[second as usize % WINDOW_SECONDS].add(second);
    }

    fn total(&self, second: u32) -> u64 {
        let oldest = second.saturating_sub(WINDOW_SECONDS as u32 - 1);
        self.0.iter().map(|counter| counter.since(oldest)).sum()
    }
}

#[derive(Debug, Default)]
pub(super) struct RetryBudget {
    requests: Window,
    retries: Window,
    minimum: SecondCounter,
}

impl RetryBudget {
    pub fn count_request(&self, second: u32) {
        self.requests.add(second);
    }

    pub fn recent_requests(&self, second: u32) -> u64 {
        self.requests.total(second)
    }

    /// Takes one retry, if the budget allows it. Workers that ask at the same instant may each
    /// get the last retry.
    pub fn spend(&self, second: u32) -> bool {
        if self.minimum.add(second) < MIN_RETRIES_PER_SECOND {
            return true;
        }
        let has_earned =
            self.retries.total(second) < self.requests.total(second) / REQUESTS_PER_RETRY;
        if has_earned {
            self.retries.add(second);
        }
        has_earned
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn when_everything_fails_retries_are_a_fifth_plus_ten_a_second() {
        let budget = RetryBudget::default();
        for second in 0..60 {
            let granted = (0..1000).filter(|_| {
                budget.count_request(second);
                budget.spend(second)
            });
            assert_eq!(granted.count(), 210, "in second {second}");
        }
    }

    #[test]
    fn recent_traffic_pays_for_a_burst_and_old_traffic_does_not() {
        for (second, granted) in [(9, 1010), (10, 10)] {
            let budget = RetryBudget::default();
            (0..5000).for_each(|_| budget.count_request(0));
            assert_eq!((0..5000).filter(|_| budget.spend(second)).count(), granted);
        }
    }
}
