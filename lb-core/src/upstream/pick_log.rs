//! A sample of a pool's recent picks, with their reasons.

use std::time::SystemTime;

use crate::{
    metrics::{Pace, Recent},
    model::{Explanation, SampledPick},
};

#[derive(Debug, Default)]
pub(crate) struct Picks {
    pace: Pace<250>,
    recent: Recent<SampledPick, 32>,
}

impl Picks {
    /// Whether this pick is to be explained.
    pub fn is_due(&self, now: u64) -> bool {
        self.pace.is_due(now)
    }

    pub fn record(&self, explanation: Explanation, attempt: usize, exhausted: bool) {
        let at = SystemTime::now().into();
        self.recent.record(|seq| SampledPick { seq, at, attempt, exhausted, explanation });
    }

    /// Oldest first.
    pub fn recent(&self) -> Vec<SampledPick> {
        self.recent.all()
    }
}
