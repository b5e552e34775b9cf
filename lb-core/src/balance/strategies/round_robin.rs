//! `round-robin` and `weighted-round-robin`: each server in turn, for a run of picks.

use std::sync::Arc;

use super::gcd;
use crate::balance::{Criterion, Member, PickContext, Position, Strategy};

#[derive(Clone)]
pub struct RoundRobin {
    weights: Arc<[u64]>,
    /// The weight that earns one pick in each round. Any remainder carries over to the next round.
    unit: u64,
    cursor: usize,
    taken: u64,
    round: u64,
}

impl RoundRobin {
    pub fn equal(members: &[Member]) -> Self {
        Self::new(vec![1; members.len()].into(), 1)
    }

    /// Whole weights are reduced to lowest terms, so 4 and 2 give runs of 2 and 1. With fractional
    /// weights such runs could be thousands of picks long, so the lightest server gets one pick in
    /// each round instead.
    pub fn weighted(members: &[Member]) -> Self {
        let weights = members.iter().map(|member| u64::from(member.weight.thousandths()));
        let unit = match members.iter().all(|member| member.weight.is_whole()) {
            true => gcd(weights.clone()),
            false => weights.clone().min().unwrap_or(1),
        };
        Self::new(weights.collect(), unit)
    }

    fn new(weights: Arc<[u64]>, unit: u64) -> Self {
        Self { weights, unit, cursor: 0, taken: 0, round: 0 }
    }

    fn run_length(&self, index: usize) -> u64 {
        let weight = self.weights[index];
        (weight + self.round * weight % self.unit) / self.unit
    }

    fn advance(&mut self) {
        (self.cursor, self.taken) = (self.cursor + 1, 0);
        if self.cursor == self.weights.len() {
            (self.cursor, self.round) = (0, (self.round + 1) % self.unit);
        }
    }

    /// The number of picks before this member's next pick.
    fn picks_until(&self, index: usize) -> u64 {
        let count = self.weights.len();
        let ahead = (self.cursor..index + if index < self.cursor { count } else { 0 })
            .map(|other| self.run_length(other % count));
        ahead.sum::<u64>().saturating_sub(self.taken)
    }
}

impl Strategy for RoundRobin {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        let mut in_order = (self.cursor..self.weights.len()).chain(0..self.cursor);
        let chosen = in_order.find(|&index| context.is_eligible(index))?;
        while self.cursor != chosen {
            self.advance();
        }
        context.note_all(chosen, |index| self.picks_until(index) as f64);
        self.taken += 1;
        if self.taken >= self.run_length(chosen) {
            self.advance();
        }
        Some(chosen)
    }

    fn criterion(&self) -> Criterion {
        Criterion {
            rule: "Servers take turns in the order that they joined.",
            measure: "picks until its turn",
        }
    }

    fn cycle(&self) -> Option<u64> {
        Some(self.weights.iter().sum::<u64>() / gcd(self.weights.iter().copied()))
    }

    fn save(&self) -> Position {
        let Self { cursor, taken, round, .. } = *self;
        Position { cursor, taken, round, ..Position::default() }
    }

    fn restore(&mut self, position: &Position) {
        self.cursor = position.cursor % self.weights.len();
        self.round = position.round % self.unit;
        self.taken = position.taken;
        if self.taken >= self.run_length(self.cursor) {
            self.advance();
        }
    }
}
