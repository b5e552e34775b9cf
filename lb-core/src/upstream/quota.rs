//! Counts a server's requests against its quota.
//!
//! A period begins with the first request after the previous period has ended. The period's start
//! and count share one atomic word, so the limit is exact across workers. Times are milliseconds on
//! the pool's clock.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crate::{
    model::{Quota, Timestamp},
    store::QuotaUse,
};

const COUNT_BITS: u32 = 24;
const MAX_COUNT: u32 = (1 << COUNT_BITS) - 1;
/// Added to every time, because a restored period may have begun before the clock's zero. It is
/// longer than any period.
const TIME_OFFSET: u64 = 1 << 32;

#[derive(Debug, Default)]
pub(crate) struct QuotaCounter(AtomicU64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct QuotaPeriod {
    began: u64,
    requests: u32,
}

impl QuotaPeriod {
    fn unpack(word: u64) -> Self {
        Self { began: word >> COUNT_BITS, requests: word as u32 & MAX_COUNT }
    }

    fn pack(self) -> u64 {
        self.began << COUNT_BITS | u64::from(self.requests.min(MAX_COUNT))
    }

    fn age(self, now: u64) -> Duration {
        Duration::from_millis((now + TIME_OFFSET).saturating_sub(self.began))
    }

    fn current(self, quota: Quota, now: u64) -> Self {
        if self.age(now) < quota.period() {
            self
        } else {
            Self { began: now + TIME_OFFSET, requests: 0 }
        }
    }
}

impl QuotaCounter {
    pub fn period(&self) -> QuotaPeriod {
        QuotaPeriod::unpack(self.0.load(Relaxed))
    }

    pub fn remaining(&self, quota: Quota, now: u64) -> u32 {
        quota.requests().saturating_sub(self.period().current(quota, now).requests)
    }

    pub fn renews_in(&self, quota: Quota, now: u64) -> Duration {
        quota.period().saturating_sub(self.period().age(now))
    }

    /// Counts a request. Returns false, and counts nothing, if the quota is used up.
    pub fn take(&self, quota: Quota, now: u64) -> bool {
        let counted = self.0.fetch_update(Relaxed, Relaxed, |word| {
            let QuotaPeriod { began, requests } = QuotaPeriod::unpack(word).current(quota, now);
            (requests < quota.requests())
                .then(|| QuotaPeriod { began, requests: requests + 1 }.pack())
        });
        counted.is_ok()
    }

    /// The usage to store. `wall` is the wall-clock time of `now`.
    pub fn save(&self, now: u64, wall: Timestamp) -> QuotaUse {
        let period = self.period();
        let began = wall.unix_millis().saturating_sub(period.age(now).as_millis() as u64);
        QuotaUse { period_began: Timestamp::from_unix_millis(began), requests: period.requests }
    }

    pub fn restore(&self, saved: QuotaUse, now: u64, wall: Timestamp) {
        let age = wall.since(saved.period_began).as_millis() as u64;
        let began = (now + TIME_OFFSET).saturating_sub(age);
        self.0.store(QuotaPeriod { began, requests: saved.requests }.pack(), Relaxed);
    }
}
