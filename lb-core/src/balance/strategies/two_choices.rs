//! `p2c` and `latency`: the better of two distinct random servers.
//!
//! A tie goes to the first drawn. Were it to go to the older server, an idle pool would never use
//! its newest.

use crate::balance::{Criterion, PickContext, Strategy};

/// What a server is taken to need while its very first replies are awaited.
const UNKNOWN_MS: f64 = 1000.0;

#[derive(Clone, Copy)]
pub enum TwoChoices {
    InFlight,
    Latency,
}

impl TwoChoices {
    fn judge(self, turn: &mut PickContext<'_>, index: usize) -> f64 {
        let in_flight = f64::from(turn.in_flight(index));
        let cost = match self {
            Self::InFlight => in_flight,
            Self::Latency => match turn.latency_ms(index) {
                Some(latency) => latency * (in_flight + 1.0),
                None => UNKNOWN_MS * in_flight,
            },
        };
        turn.note(index, cost);
        cost
    }
}

impl Strategy for TwoChoices {
    fn pick(&mut self, turn: &mut PickContext<'_>) -> Option<usize> {
        let first = turn.random_eligible(None)?;
        let second = turn.random_eligible(Some(first));
        let cost = self.judge(turn, first);
        Some(second.filter(|&second| self.judge(turn, second) < cost).unwrap_or(first))
    }

    fn criterion(&self) -> Criterion {
        match self {
            Self::InFlight => Criterion {
                rule: "Of two random servers, the one with fewer requests wins.",
                measure: "requests in flight",
            },
            Self::Latency => Criterion {
                rule: "Of two random servers, the one likely to answer sooner wins.",
                measure: "recent ms × requests in flight, with this one",
            },
        }
    }
}
