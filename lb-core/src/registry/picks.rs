//! A sample of a pool's recent picks, with their reasons.

use std::{
    collections::VecDeque,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use crate::model::{Explanation, SampledPick};

const KEPT: usize = 32;
const EVERY_MS: u64 = 250;
/// Someone who tries a quiet pool by hand sees every request explained.
const BURST: u64 = 16;

#[derive(Debug, Default)]
pub(super) struct Picks {
    /// The time by which the samples so far will have been earned.
    earned_at: AtomicU64,
    recent: Mutex<VecDeque<SampledPick>>,
}

impl Picks {
    /// Whether this pick is to be explained. `now` is in milliseconds on any one clock.
    pub fn is_due(&self, now: u64) -> bool {
        let spend = |at: u64| (at < now + BURST * EVERY_MS).then(|| at.max(now) + EVERY_MS);
        self.earned_at.fetch_update(Relaxed, Relaxed, spend).is_ok()
    }

    /// Drops the sample rather than wait for a reader.
    pub fn record(&self, explanation: Explanation, attempt: usize, exhausted: bool) {
        let Ok(mut recent) = self.recent.try_lock() else { return };
        let seq = recent.back().map_or(1, |last| last.seq + 1);
        if recent.len() == KEPT {
            recent.pop_front();
        }
        let at = SystemTime::now().into();
        recent.push_back(SampledPick { seq, at, attempt, exhausted, explanation });
    }

    /// Oldest first.
    pub fn recent(&self) -> Vec<SampledPick> {
        self.recent.lock().unwrap_or_else(PoisonError::into_inner).iter().cloned().collect()
    }
}
