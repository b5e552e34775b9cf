//! `p2c` and `latency`: the better of two distinct random servers.
//!
//! A tie goes to the server that was drawn first. If it went to the older server, an idle pool
//! would never use its newest server.

use crate::balance::{Criterion, PickContext, Strategy};

/// The latency assumed for a server that has requests in flight but has never responded.
const DEFAULT_LATENCY_MS: f64 = 1000.0;

#[derive(Clone, Copy)]
pub enum TwoChoices {
    InFlight,
    Latency,
}

impl TwoChoices {
    fn cost_of(self, context: &mut PickContext<'_>, index: usize) -> f64 {
        let in_flight = f64::from(context.in_flight(index));
        let cost = match self {
            Self::InFlight => in_flight,
            Self::Latency => match context.latency_ms(index) {
                Some(latency) => latency * (in_flight + 1.0),
                None => DEFAULT_LATENCY_MS * in_flight,
            },
        };
        context.note(index, cost);
        cost
    }
}

impl Strategy for TwoChoices {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        let first = context.random_eligible(None)?;
        let second = context.random_eligible(Some(first));
        let cost = self.cost_of(context, first);
        Some(second.filter(|&second| self.cost_of(context, second) < cost).unwrap_or(first))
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
