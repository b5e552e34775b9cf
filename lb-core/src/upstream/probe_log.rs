//! One server's latest probes. Consecutive equal results share one entry, so that many passes do
//! not push out a failure.

use std::{
    collections::VecDeque,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use crate::{
    metrics::micros,
    model::{ProbeRun, Timestamp},
};

const MAX_RUNS: usize = 20;

#[derive(Debug, Default)]
pub(crate) struct ProbeLog(Mutex<VecDeque<ProbeRun>>);

impl ProbeLog {
    pub fn record(&self, at: Timestamp, failure: Option<&str>, took: Duration) {
        let mut runs = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let micros = micros(took);
        match runs.front_mut().filter(|run| run.failure.as_deref() == failure) {
            Some(run) => {
                (run.last_at, run.count, run.micros) = (at, run.count.saturating_add(1), micros)
            }
            None => {
                runs.truncate(MAX_RUNS - 1);
                let failure = failure.map(str::to_owned);
                runs.push_front(ProbeRun { first_at: at, last_at: at, count: 1, failure, micros });
            }
        }
    }

    /// Whether the latest probe failed.
    pub fn is_failing(&self) -> bool {
        let runs = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        runs.front().is_some_and(|run| run.failure.is_some())
    }

    /// Newest first.
    pub fn runs(&self) -> Vec<ProbeRun> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).iter().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_results_share_an_entry_and_flapping_is_bounded() {
        let log = ProbeLog::default();
        let record = |failure| log.record(Timestamp::default(), failure, Duration::ZERO);
        [None, None, Some("status 503"), Some("refused"), Some("refused")]
            .into_iter()
            .for_each(record);
        assert_eq!(Vec::from_iter(log.runs().iter().map(|run| run.count)), [2, 1, 2]);
        [None, Some("refused")].into_iter().cycle().take(99).for_each(record);
        assert_eq!((log.runs().len(), log.runs().remove(0).failure), (MAX_RUNS, None));
    }
}
