//! A sample of a pool's recent picks, with their reasons.

use std::time::SystemTime;

use crate::{
    metrics::{RecentSamples, SampleLimiter},
    model::{Explanation, SampledPick},
};

#[derive(Debug, Default)]
pub(crate) struct PickLog {
    limiter: SampleLimiter<250>,
    recent: RecentSamples<SampledPick, 32>,
}

impl PickLog {
    /// Whether the pick at `now` should be sampled.
    pub fn is_due(&self, now: u64) -> bool {
        self.limiter.is_due(now)
    }

    pub fn record(&self, explanation: Explanation, attempt: usize, exhausted: bool) {
        let at = SystemTime::now().into();
        self.recent.record(|seq| SampledPick { seq, at, attempt, exhausted, explanation });
    }

    /// The sampled picks, oldest first.
    pub fn recent(&self) -> Vec<SampledPick> {
        self.recent.all()
    }
}
