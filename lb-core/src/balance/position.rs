//! Where a rotation stands, in a form that outlives its list of servers and its process.

use std::{collections::HashMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::Member;

/// A strategy's state. Each uses the parts that it has a need for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Position {
    /// The index of the member whose turn it is. If that one leaves, it passes to the next.
    pub cursor: usize,
    /// The picks that the member at the cursor has had in this turn.
    pub taken: u64,
    pub round: u64,
    /// One for each member, or none at all. A newcomer's is 0.
    pub credits: Vec<i64>,
    /// What one pick costs, in credit.
    pub price: i64,
}

/// A [`Position`] with the servers that it speaks of, as [`Pool::save`](super::Pool::save) gives it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rotation {
    strategy: String,
    servers: Vec<Arc<str>>,
    position: Position,
}

impl Rotation {
    pub(super) fn new(strategy: &str, members: &[Member], position: Position) -> Self {
        let named = if position == Position::default() { &[] } else { members };
        let servers = named.iter().map(|member| member.name.clone()).collect();
        Self { strategy: strategy.to_owned(), servers, position }
    }

    /// The position with its indices in terms of `members`. Another strategy's means nothing.
    pub(super) fn remapped_to(&self, strategy: &str, members: &[Member]) -> Option<Position> {
        if self.strategy != strategy || self.servers.is_empty() {
            return None;
        }
        let old = &self.position;
        let mut position = Position { round: old.round, price: old.price, ..Position::default() };
        let indices: HashMap<_, _> = members.iter().map(|member| &member.name).zip(0..).collect();
        let moved = || self.servers.iter().map(|name| indices.get(name).copied());
        position.cursor = moved().skip(old.cursor).flatten().next().unwrap_or(0);
        position.taken = moved().nth(old.cursor).flatten().map_or(0, |_| old.taken);
        if !old.credits.is_empty() {
            position.credits = vec![0; members.len()];
            for (index, &credit) in moved().zip(&old.credits) {
                index.inspect(|&index| position.credits[index] = credit);
            }
        }
        Some(position)
    }
}

impl Position {
    /// The credits, made fit for members of these `weights`.
    pub(super) fn credits_for(&self, weights: &[i64]) -> Vec<i64> {
        let price: i128 = weights.iter().copied().map(i128::from).sum();
        let old_price = i128::from(self.price).max(1);
        // If the price falls and the credits do not, a server that was owed half a turn is suddenly
        // owed hundreds, and gets them in a burst.
        let scaled = |index: usize| {
            let credit = i128::from(self.credits.get(index).copied().unwrap_or(0));
            (credit * price.min(old_price) / old_price).clamp(-price, 16 * price)
        };
        // Those who left took their credit along. Sharing out the difference puts the sum back at
        // zero, where a newcomer starts.
        let surplus: i128 = (0..weights.len()).map(scaled).sum();
        let balanced = |(index, &weight): (usize, &i64)| {
            (scaled(index) - surplus * i128::from(weight) / price) as i64
        };
        weights.iter().enumerate().map(balanced).collect()
    }
}
