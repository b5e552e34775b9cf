//! Slow start: a server that has just joined accepts a growing share of the requests that the
//! strategy offers it.
//!
//! Declining requests works under any strategy, and needs no change of weight. Times are
//! milliseconds on the pool's clock.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use xxhash_rust::xxh3::xxh3_64;

const FULL_SHARE: u64 = 1000;
/// The share at the start. A server needs some traffic to warm up.
const MIN_SHARE: u64 = FULL_SHARE / 10;

#[derive(Debug, Default)]
pub(crate) struct SlowStart {
    started_at: AtomicU64,
    /// 0 when the server is not in slow start.
    duration: AtomicU64,
    /// Each offer adds the current share. The server accepts whenever the sum passes a full share.
    credit: AtomicU64,
}

impl SlowStart {
    pub fn start(&self, now: u64, duration: Option<Duration>) {
        self.started_at.store(now, Relaxed);
        self.duration.store(duration.map_or(0, |duration| duration.as_millis() as u64), Relaxed);
    }

    pub fn is_active(&self) -> bool {
        self.duration.load(Relaxed) > 0
    }

    pub fn end_if_due(&self, now: u64) {
        if self.is_active() && self.share(now) == FULL_SHARE {
            self.duration.store(0, Relaxed);
        }
    }

    /// Whether the server accepts this request. With a hash `key` the answer depends on the key, so
    /// that each key moves to the server once and then stays.
    pub fn accepts(&self, now: u64, key: Option<&[u8]>) -> bool {
        match (self.share(now), key) {
            (FULL_SHARE, _) => true,
            (share, Some(key)) => xxh3_64(key) % FULL_SHARE < share,
            (share, None) => {
                self.credit.fetch_add(share, Relaxed) % FULL_SHARE + share >= FULL_SHARE
            }
        }
    }

    fn share(&self, now: u64) -> u64 {
        let age = now.saturating_sub(self.started_at.load(Relaxed));
        (age * FULL_SHARE)
            .checked_div(self.duration.load(Relaxed))
            .map_or(FULL_SHARE, |p| p.clamp(MIN_SHARE, FULL_SHARE))
    }
}
