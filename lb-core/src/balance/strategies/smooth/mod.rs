//! `smooth-weighted-round-robin`: shares by weight, with each server's turns spread evenly.
//!
//! At every pick, each server earns its weight in credit. The server with the most credit wins, and
//! is charged the total weight. This is nginx's algorithm and gives the same order, but a pick here
//! does not visit every server:
//!
//! - A credit is `base + weight × picks so far`, so earning credit needs no update.
//! - Servers of equal weight never overtake each other, so they form a queue, and only its head
//!   competes.
//! - The heads compete in a [`Tournament`], which replays only the matches whose result may have
//!   changed.

mod tournament;

use std::{cmp::Reverse, sync::Arc};

use tournament::{Node, Tournament};

use super::gcd;
use crate::balance::{Criterion, Member, PickContext, Position, Strategy};

/// How many ineligible winners a pick skips before it draws at random by weight. Without a limit, a
/// heavy server that is full could be skipped a million times in each pick.
const MAX_SKIPS: usize = 32;

#[derive(Clone)]
pub struct Smooth {
    weights: Arc<[i64]>,
    total_weight: i64,
    picks: u64,
    bases: Vec<i64>,
    /// For each member, the next member in its queue. A queue is a ring, so a member that has been
    /// charged goes to the back.
    next_in_queue: Arc<[u32]>,
    heads: Tournament,
}

impl Smooth {
    pub fn new(members: &[Member]) -> Self {
        let weights = members.iter().map(|member| i64::from(member.weight.thousandths()));
        Self::with_credits(weights.collect(), vec![0; members.len()])
    }

    fn with_credits(weights: Arc<[i64]>, mut credits: Vec<i64>) -> Self {
        let total_weight = weights.iter().sum();
        let mut order: Vec<usize> = (0..weights.len()).collect();
        order.sort_by_key(|&member| Reverse((weights[member], credits[member])));
        let (mut next_in_queue, mut heads) = (vec![0; weights.len()], Vec::new());
        for queue in order.chunk_by(|&a, &b| weights[a] == weights[b]) {
            let head = queue[0];
            for (&member, &next) in queue.iter().zip(queue.iter().cycle().skip(1)) {
                next_in_queue[member] = next as u32;
                // Charging the head must send it to the back of the queue. Credits carried over
                // from other weights can be too far apart for that, so they are raised.
                credits[member] = credits[member].max(credits[head] - total_weight);
            }
            heads.push(Node::new(head, weights[head], credits[head]));
        }
        let heads = Tournament::new(&heads);
        Self {
            weights,
            total_weight,
            picks: 0,
            bases: credits,
            next_in_queue: next_in_queue.into(),
            heads,
        }
    }

    fn credit(&self, member: usize) -> i64 {
        Node::new(member, self.weights[member], self.bases[member]).credit(self.picks)
    }

    fn charge(&mut self, winner: usize) {
        self.bases[winner] = self.bases[winner].wrapping_sub(self.total_weight);
        let next = self.next_in_queue[winner] as usize;
        self.heads.replace_winner(next, self.bases[next], self.picks + 1);
    }
}

impl Strategy for Smooth {
    fn pick(&mut self, context: &mut PickContext<'_>) -> Option<usize> {
        for _ in 0..MAX_SKIPS {
            self.picks += 1;
            let winner = self.heads.winner(self.picks);
            let is_eligible = context.is_eligible(winner);
            if is_eligible {
                context.note_all(winner, |member| self.credit(member) as f64 / 1000.0);
            }
            self.charge(winner);
            if is_eligible {
                return Some(winner);
            }
        }
        let chosen = context.draw_by_weight(|member| self.weights[member] as f64)?;
        context.note(chosen, self.credit(chosen) as f64 / 1000.0);
        Some(chosen)
    }

    fn criterion(&self) -> Criterion {
        Criterion {
            rule: "Each server earns its weight at every pick. The richest wins and pays for all.",
            measure: "credit",
        }
    }

    fn cycle(&self) -> Option<u64> {
        let weights = self.weights.iter().map(|weight| weight.unsigned_abs());
        Some(self.total_weight.unsigned_abs() / gcd(weights))
    }

    fn save(&self) -> Position {
        let credits = (0..self.weights.len()).map(|member| self.credit(member)).collect();
        Position { credits, price: self.total_weight, ..Position::default() }
    }

    fn restore(&mut self, position: &Position) {
        *self = Self::with_credits(self.weights.clone(), position.credits_for(&self.weights));
    }
}
