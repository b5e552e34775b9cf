//! Slow start: a server that has just joined takes a growing part of the turns that it is offered.
//!
//! Declining turns works under any strategy, and needs no change of weight. Times are milliseconds
//! on any one clock.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use xxhash_rust::xxh3::xxh3_64;

const WHOLE: u64 = 1000;
/// The part that it starts with. Some traffic is what warms it up.
const LEAST: u64 = WHOLE / 10;

#[derive(Debug, Default)]
pub(crate) struct Ramp {
    from: AtomicU64,
    /// 0 when there is no ramp.
    length: AtomicU64,
    /// Parts of turns saved up. Each whole one is a turn taken.
    saved: AtomicU64,
}

impl Ramp {
    pub fn start(&self, now: u64, length: Option<Duration>) {
        self.from.store(now, Relaxed);
        self.length.store(length.map_or(0, |length| length.as_millis() as u64), Relaxed);
    }

    pub fn is_on(&self) -> bool {
        self.length.load(Relaxed) > 0
    }

    pub fn end_if_due(&self, now: u64) {
        if self.is_on() && self.part(now) == WHOLE {
            self.length.store(0, Relaxed);
        }
    }

    /// With a `key`, it goes by that, so that each key moves to the server once and stays.
    pub fn takes_turn(&self, now: u64, key: Option<&[u8]>) -> bool {
        match (self.part(now), key) {
            (WHOLE, _) => true,
            (part, Some(key)) => xxh3_64(key) % WHOLE < part,
            (part, None) => self.saved.fetch_add(part, Relaxed) % WHOLE + part >= WHOLE,
        }
    }

    fn part(&self, now: u64) -> u64 {
        let age = now.saturating_sub(self.from.load(Relaxed));
        (age * WHOLE)
            .checked_div(self.length.load(Relaxed))
            .map_or(WHOLE, |p| p.clamp(LEAST, WHOLE))
    }
}
