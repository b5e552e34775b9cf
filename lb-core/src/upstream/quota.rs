//! What is left of a server's quota.
//!
//! A period begins with the first request after the last period has ended. Its start and its count
//! are one atomic word, so the limit is exact across workers. Times are milliseconds on any one clock.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crate::{
    model::{Quota, Timestamp},
    store::QuotaUse,
};

const COUNT_BITS: u32 = 24;
const MOST_COUNTED: u32 = (1 << COUNT_BITS) - 1;
/// Added to every time, since a period may have begun before the process did. No period is as long.
const HEAD_START: u64 = 1 << 32;

#[derive(Debug, Default)]
pub(crate) struct Allowance(AtomicU64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Period {
    began: u64,
    requests: u32,
}

impl Period {
    fn unpack(word: u64) -> Self {
        Self { began: word >> COUNT_BITS, requests: word as u32 & MOST_COUNTED }
    }

    fn pack(self) -> u64 {
        self.began << COUNT_BITS | u64::from(self.requests.min(MOST_COUNTED))
    }

    fn age(self, now: u64) -> Duration {
        Duration::from_millis((now + HEAD_START).saturating_sub(self.began))
    }

    fn or_next(self, quota: Quota, now: u64) -> Self {
        if self.age(now) < quota.period() {
            self
        } else {
            Self { began: now + HEAD_START, requests: 0 }
        }
    }
}

impl Allowance {
    pub fn period(&self) -> Period {
        Period::unpack(self.0.load(Relaxed))
    }

    pub fn left(&self, quota: Quota, now: u64) -> u32 {
        quota.requests().saturating_sub(self.period().or_next(quota, now).requests)
    }

    pub fn renews_in(&self, quota: Quota, now: u64) -> Duration {
        quota.period().saturating_sub(self.period().age(now))
    }

    /// Counts a request, unless there is none left.
    pub fn take(&self, quota: Quota, now: u64) -> bool {
        let counted = self.0.fetch_update(Relaxed, Relaxed, |word| {
            let Period { began, requests } = Period::unpack(word).or_next(quota, now);
            (requests < quota.requests()).then(|| Period { began, requests: requests + 1 }.pack())
        });
        counted.is_ok()
    }

    /// `wall` is the same moment as `now`.
    pub fn save(&self, now: u64, wall: Timestamp) -> QuotaUse {
        let period = self.period();
        let began = wall.unix_millis().saturating_sub(period.age(now).as_millis() as u64);
        QuotaUse { period_began: Timestamp::from_unix_millis(began), requests: period.requests }
    }

    pub fn restore(&self, saved: QuotaUse, now: u64, wall: Timestamp) {
        let age = wall.since(saved.period_began).as_millis() as u64;
        let began = (now + HEAD_START).saturating_sub(age);
        self.0.store(Period { began, requests: saved.requests }.pack(), Relaxed);
    }
}
