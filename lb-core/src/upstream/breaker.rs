//! A circuit breaker, for a server that passes its probes but fails its requests.
//!
//! The whole state is one atomic word, so workers share it without a lock. Times are milliseconds
//! on any one clock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{config, model::BreakerState};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Closed { failures: u32 },
    Open { until: u64 },
    HalfOpen { running: u32, passed: u32 },
}

impl Phase {
    /// Two bits of tag. Counts stay far below the 31 bits that each gets.
    fn pack(self) -> u64 {
        match self {
            Self::Closed { failures } => u64::from(failures) << 2,
            Self::Open { until } => until << 2 | 1,
            Self::HalfOpen { running, passed } => {
                u64::from(running) << 33 | u64::from(passed) << 2 | 2
            }
        }
    }

    fn unpack(word: u64) -> Self {
        let low = (word >> 2) as u32 & (u32::MAX >> 1);
        match word & 3 {
            0 => Self::Closed { failures: low },
            1 => Self::Open { until: word >> 2 },
            _ => Self::HalfOpen { running: (word >> 33) as u32, passed: low },
        }
    }

    /// The phase once one more trial has started, if one may.
    fn with_trial(self, now: u64, settings: &config::Breaker) -> Option<Self> {
        match self {
            Self::Open { until } if now >= until => Some(Self::HalfOpen { running: 1, passed: 0 }),
            // `trials` may have been lowered to what has passed, and only a trial can close it.
            Self::HalfOpen { running, passed }
                if running == 0 || running + passed < settings.trials =>
            {
                Some(Self::HalfOpen { running: running + 1, passed })
            }
            _ => None,
        }
    }
}

/// How a request ended, as far as its server is concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Passed,
    Failed,
    /// It says nothing of the server, as when the client hung up.
    Void,
}

#[derive(Debug, Default)]
pub(crate) struct Breaker(AtomicU64);

impl Breaker {
    fn phase(&self) -> Phase {
        Phase::unpack(self.0.load(Relaxed))
    }

    /// Says whether `next` gave a phase to move to.
    fn update(&self, next: impl Fn(Phase) -> Option<Phase>) -> bool {
        self.0
            .fetch_update(Relaxed, Relaxed, |word| next(Phase::unpack(word)).map(Phase::pack))
            .is_ok()
    }

    pub fn state(&self) -> BreakerState {
        match self.phase() {
            Phase::Closed { .. } => BreakerState::Closed,
            Phase::Open { .. } => BreakerState::Open,
            Phase::HalfOpen { .. } => BreakerState::HalfOpen,
        }
    }

    pub fn is_closed(&self) -> bool {
        self.state() == BreakerState::Closed
    }

    pub fn admits(&self, now: u64, settings: &config::Breaker) -> bool {
        self.is_closed() || self.phase().with_trial(now, settings).is_some()
    }

    pub fn start_trial(&self, now: u64, settings: &config::Breaker) -> bool {
        self.update(|phase| phase.with_trial(now, settings))
    }

    pub fn end_trial(&self, verdict: Verdict, now: u64, settings: &config::Breaker) {
        self.update(|phase| {
            let Phase::HalfOpen { running, passed } = phase else { return None };
            let running = running.saturating_sub(1);
            Some(match verdict {
                Verdict::Failed => open(now, settings),
                Verdict::Passed if passed + 1 >= settings.trials => Phase::Closed { failures: 0 },
                Verdict::Passed => Phase::HalfOpen { running, passed: passed + 1 },
                Verdict::Void => Phase::HalfOpen { running, passed },
            })
        });
    }

    pub fn count_success(&self) {
        self.update(|phase| match phase {
            Phase::Closed { failures: 1.. } => Some(Phase::Closed { failures: 0 }),
            _ => None,
        });
    }

    /// Says whether the breaker is now due to open. That is left to the pool, which limits how many do.
    pub fn count_failure(&self, settings: &config::Breaker) -> bool {
        let Some(limit) = settings.failures else { return false };
        self.update(|phase| match phase {
            Phase::Closed { failures } if failures < limit => {
                Some(Phase::Closed { failures: failures + 1 })
            }
            _ => None,
        });
        matches!(self.phase(), Phase::Closed { failures } if failures >= limit)
    }

    pub fn open(&self, now: u64, settings: &config::Breaker) {
        self.0.store(open(now, settings).pack(), Relaxed);
    }

    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

fn open(now: u64, settings: &config::Breaker) -> Phase {
    Phase::Open { until: now + settings.open_for.as_millis() as u64 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_failures_in_a_row_make_it_due() {
        let (breaker, settings) = (Breaker::default(), config::Breaker::default());
        for _ in 0..3 {
            assert!((0..4).all(|_| !breaker.count_failure(&settings)));
            breaker.count_success();
        }
        let due: Vec<_> = (0..6).map(|_| breaker.count_failure(&settings)).collect();
        assert_eq!(due, [false, false, false, false, true, true]);
    }

    #[test]
    fn it_follows_limits_that_are_lowered_on_the_way() {
        let (breaker, usual) = (Breaker::default(), config::Breaker::default());
        let lower = config::Breaker { failures: Some(2), trials: 1, ..usual };
        assert!((0..4).all(|_| !breaker.count_failure(&usual)) && breaker.count_failure(&lower));
        breaker.open(0, &usual);
        for settings in [&usual, &lower] {
            assert!(breaker.start_trial(10_000, settings));
            breaker.end_trial(Verdict::Passed, 10_000, settings);
        }
        assert!(breaker.is_closed());
    }

    #[test]
    fn it_stays_open_for_its_time_and_closes_only_when_every_trial_passes() {
        let (breaker, settings) = (Breaker::default(), config::Breaker::default());
        let trials_at = |now| (0..9).filter(|_| breaker.start_trial(now, &settings)).count();
        breaker.open(0, &settings);
        assert_eq!((trials_at(9_999), trials_at(10_000)), (0, 3));

        breaker.end_trial(Verdict::Passed, 10_000, &settings);
        breaker.end_trial(Verdict::Failed, 11_000, &settings);
        breaker.end_trial(Verdict::Passed, 11_000, &settings);
        assert_eq!((trials_at(20_999), trials_at(21_000)), (0, 3));

        for verdict in [Verdict::Passed, Verdict::Void, Verdict::Passed] {
            breaker.end_trial(verdict, 21_000, &settings);
        }
        assert_eq!((breaker.state(), trials_at(21_000)), (BreakerState::HalfOpen, 1));
        breaker.end_trial(Verdict::Passed, 21_000, &settings);
        assert!(breaker.is_closed());
    }
}
