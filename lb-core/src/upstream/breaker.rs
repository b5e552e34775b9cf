//! A circuit breaker, for a server that passes its probes but fails its requests.
//!
//! The whole state is one atomic word, so workers share it without a lock. Times are milliseconds
//! on the pool's clock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{config, model::BreakerState};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Closed { failures: u32 },
    Open { until: u64 },
    HalfOpen { running: u32, passed: u32 },
}

impl Phase {
    /// The low two bits hold the variant. Each count gets 31 bits, which is far more than it needs.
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

    /// The phase after one more trial request has started, or `None` if no trial may start now.
    fn with_trial(self, now: u64, settings: &config::Breaker) -> Option<Self> {
        match self {
            Self::Open { until } if now >= until => Some(Self::HalfOpen { running: 1, passed: 0 }),
            // An edit may lower `trials` to the number that have passed. One more trial is then
            // needed, because only the end of a trial closes the breaker.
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
pub(super) enum Outcome {
    Passed,
    Failed,
    /// The request says nothing about the server, for example because the client disconnected.
    Inconclusive,
}

#[derive(Debug, Default)]
pub(super) struct Breaker(AtomicU64);

impl Breaker {
    fn phase(&self) -> Phase {
        Phase::unpack(self.0.load(Relaxed))
    }

    /// Moves to the phase that `next` returns. Returns false if `next` returned `None`.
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

    pub fn end_trial(&self, outcome: Outcome, now: u64, settings: &config::Breaker) {
        self.update(|phase| {
            let Phase::HalfOpen { running, passed } = phase else { return None };
            let running = running.saturating_sub(1);
            Some(match outcome {
                Outcome::Failed => open(now, settings),
                Outcome::Passed if passed + 1 >= settings.trials => Phase::Closed { failures: 0 },
                Outcome::Passed => Phase::HalfOpen { running, passed: passed + 1 },
                Outcome::Inconclusive => Phase::HalfOpen { running, passed },
            })
        });
    }

    pub fn count_success(&self) {
        self.update(|phase| match phase {
            Phase::Closed { failures: 1.. } => Some(Phase::Closed { failures: 0 }),
            _ => None,
        });
    }

    /// Returns whether the breaker should now open. The pool opens it, because the pool limits
    /// how many breakers are open at once.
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
            breaker.end_trial(Outcome::Passed, 10_000, settings);
        }
        assert!(breaker.is_closed());
    }

    #[test]
    fn it_stays_open_for_its_time_and_closes_only_when_every_trial_passes() {
        let (breaker, settings) = (Breaker::default(), config::Breaker::default());
        let trials_at = |now| (0..9).filter(|_| breaker.start_trial(now, &settings)).count();
        breaker.open(0, &settings);
        assert_eq!((trials_at(9_999), trials_at(10_000)), (0, 3));

        breaker.end_trial(Outcome::Passed, 10_000, &settings);
        breaker.end_trial(Outcome::Failed, 11_000, &settings);
        breaker.end_trial(Outcome::Passed, 11_000, &settings);
        assert_eq!((trials_at(20_999), trials_at(21_000)), (0, 3));

        for outcome in [Outcome::Passed, Outcome::Inconclusive, Outcome::Passed] {
            breaker.end_trial(outcome, 21_000, &settings);
        }
        assert_eq!((breaker.state(), trials_at(21_000)), (BreakerState::HalfOpen, 1));
        breaker.end_trial(Outcome::Passed, 21_000, &settings);
        assert!(breaker.is_closed());
    }
}
