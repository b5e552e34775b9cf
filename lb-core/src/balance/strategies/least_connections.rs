//! `least-connections` and `weighted-least-connections`: picks the server with the fewest requests
//! in flight for its weight.

use std::sync::Arc;

use super::random::AliasSampler;
use crate::{
    balance::{Criterion, PickContext, Position, Strategy},
    model::Weight,
};

/// The largest pool in which a pick compares every server.
const MAX_EXACT_MEMBERS: usize = 128;
/// How many servers a pick compares in a larger pool.
const SAMPLE_SIZE: usize = 2;

pub fn least_connections(weights: Vec<Weight>) -> Box<dyn Strategy> {
    let is_weighted = weights.iter().any(|&weight| weight != Weight::default());
    let measure = if is_weighted { "requests in flight ÷ weight" } else { "requests in flight" };
    if weights.len() > MAX_EXACT_MEMBERS {
        return Box::new(Sampled {
            sampler: AliasSampler::new(weights.into_iter().map(Weight::as_f64).collect()),
            measure,
        });
    }
    Box::new(Exact {
        measure,
        credits: vec![0; weights.len()],
        weights: weights.into_iter().map(|weight| i64::from(weight.thousandths())).collect(),
    })
}

/// Compares every server. Ties rotate as in smooth round-robin, so an idle pool's traffic is split
/// by weight.
#[derive(Clone)]
struct Exact {
    weights: Arc<[i64]>,
    credits: Vec<i64>,
    measure: &'static str,
}

impl Exact {
    /// Returns a bit mask of the members that tie for the lowest load.
    fn least_loaded(&self, context: &mut PickContext<'_>) -> u128 {
        let (mut tied, mut lowest) = (0, f64::INFINITY);
        for (index, &weight) in self.weights.iter().enumerate() {
            if context.is_eligible(index) {
                let load = f64::from(context.in_flight(index)) * 1000.0 / weight as f64;
                context.note(index, load);
                if load < lowest {
                    (tied, lowest) = (0, load);
                }
                tied |= u128::from(load == lowest) << index;
            }
        }
        tied
    }
}

impl Strategy for Exact {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        let tied = self.least_loaded(context);
        let (mut tied_weight, mut winner) = (0, None);
        for index in (0..self.weights.len()).filter(|index| tied >> index & 1 == 1) {
            self.credits[index] += self.weights[index];
            tied_weight += self.weights[index];
            if winner.is_none_or(|winner| self.credits[index] > self.credits[winner]) {
                winner = Some(index);
            }
        }
        self.credits[winner?] -= tied_weight;
        winner
    }

    fn criterion(&self) -> Criterion {
        Criterion {
            rule: "The least loaded server wins, and ties take turns.",
            measure: self.measure,
        }
    }

    fn save(&self) -> Position {
        let price = self.weights.iter().sum();
        Position { credits: self.credits.clone(), price, ..Position::default() }
    }

    fn restore(&mut self, position: &Position) {
        self.credits = position.credits_for(&self.weights);
    }
}

/// Compares a sample of the servers. They are drawn by weight and a tie goes to the first drawn, so
/// an idle pool's traffic is split by weight.
#[derive(Clone)]
struct Sampled {
    sampler: Arc<AliasSampler>,
    measure: &'static str,
}

impl Strategy for Sampled {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        let mut drawn = [usize::MAX; SAMPLE_SIZE];
        let mut best: Option<(usize, f64)> = None;
        for draw in 0..SAMPLE_SIZE {
            let index = self.sampler.draw(context)?;
            if drawn.contains(&index) {
                continue;
            }
            drawn[draw] = index;
            let load = f64::from(context.in_flight(index)) / self.sampler.weight(index);
            context.note(index, load);
            if best.is_none_or(|(_, lowest)| load < lowest) {
                best = Some((index, load));
            }
        }
        best.map(|(index, _)| index)
    }

    fn criterion(&self) -> Criterion {
        Criterion {
            rule: "Of two servers drawn by weight, the less loaded wins.",
            measure: self.measure,
        }
    }
}
