//! A rotation's saved position, which survives changes to the server list and restarts.

use std::{collections::HashMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::Member;

/// A strategy's saved state. Each strategy uses only the fields that it needs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Position {
    /// The index of the member whose turn it is. If that member leaves, the cursor moves to the
    /// next member.
    pub cursor: usize,
    /// The picks that the member at the cursor has had in this turn.
    pub taken: u64,
    pub round: u64,
    /// One credit for each member, or empty. A new member starts at 0.
    pub credits: Vec<i64>,
    /// What one pick costs, in credit.
    pub price: i64,
}

/// A [`Position`] and the names of the servers that it refers to. [`Pool::save`](super::Pool::save)
/// returns it.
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

    /// Returns the position with its indexes translated to `members`. Returns `None` if another
    /// strategy saved it, or if no state was saved.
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
    /// Returns the credits, rescaled for members with these `weights`.
    pub(super) fn credits_for(&self, weights: &[i64]) -> Vec<i64> {
        let price: i128 = weights.iter().copied().map(i128::from).sum();
        let old_price = i128::from(self.price).max(1);
        // Credits must shrink with the price. Otherwise a server that was owed half a pick would
        // suddenly be owed hundreds, and get them in a burst.
        let scaled = |index: usize| {
            let credit = i128::from(self.credits.get(index).copied().unwrap_or(0));
            (credit * price.min(old_price) / old_price).clamp(-price, 16 * price)
        };
        // Members that left took their credit with them. Spreading the difference over the rest
        // brings the sum back to zero, which is where a new member starts.
        let surplus: i128 = (0..weights.len()).map(scaled).sum();
        let balanced = |(index, &weight): (usize, &i64)| {
            (scaled(index) - surplus * i128::from(weight) / price) as i64
        };
        weights.iter().enumerate().map(balanced).collect()
    }
}
