//! A kinetic tournament tree. It finds the highest of several credits that grow at different rates.
//!
//! Each match stores its winner, and the pick at which the loser will catch up. Leaves are ordered
//! heaviest first, so only the left side of a match can catch up.

use std::hint::select_unpredictable;

#[derive(Clone, Copy)]
pub(super) struct Node {
    base: i64,
    weight: i64,
    member: u32,
    /// The index of the member's leaf in the tree.
    leaf: u32,
    /// The first pick at which the result of this match, or of a match below it, may change.
    expires_at: u64,
}

impl Node {
    /// Pads the leaves to a power of two, and loses every match.
    const PADDING: Self =
        Self { base: i64::MIN / 2, weight: 0, member: u32::MAX, leaf: 0, expires_at: u64::MAX };

    pub fn new(member: usize, weight: i64, base: i64) -> Self {
        Self { base, weight, member: member as u32, ..Self::PADDING }
    }

    /// Both terms eventually overflow and wrap. The true sum is always small, so the wrapped sum is
    /// correct.
    pub fn credit(&self, picks: u64) -> i64 {
        self.base.wrapping_add(self.weight.wrapping_mul(picks.cast_signed()))
    }
}

/// Node 1 is the root, and node `n` holds the winner of the match between nodes `2n` and `2n + 1`.
#[derive(Clone)]
pub(super) struct Tournament(Vec<Node>);

impl Tournament {
    /// `nodes` must have distinct weights, and be sorted heaviest first.
    pub fn new(nodes: &[Node]) -> Self {
        let leaves = nodes.len().next_power_of_two();
        let mut tournament = Self(vec![Node::PADDING; 2 * leaves]);
        for (leaf, node) in (leaves..).zip(nodes) {
            tournament.0[leaf] = Node { leaf: leaf as u32, ..*node };
        }
        for index in (1..leaves).rev() {
            tournament.play(index, 1);
        }
        tournament
    }

    /// Returns the member with the most credit. `picks` must never decrease between calls.
    pub fn winner(&mut self, picks: u64) -> usize {
        if self.0[1].expires_at <= picks {
            self.replay(1, picks);
        }
        self.0[1].member as usize
    }

    /// Puts another member of the same weight in the winner's place.
    pub fn replace_winner(&mut self, member: usize, base: i64, picks: u64) {
        let mut index = self.0[1].leaf as usize;
        self.0[index] = Node { base, member: member as u32, ..self.0[index] };
        while index > 1 {
            index /= 2;
            self.play(index, picks);
        }
    }

    fn replay(&mut self, index: usize, picks: u64) {
        for side in [2 * index, 2 * index + 1] {
            if self.0[side].expires_at <= picks {
                self.replay(side, picks);
            }
        }
        self.play(index, picks);
    }

    fn play(&mut self, index: usize, picks: u64) {
        let (heavy, light) = (&self.0[2 * index], &self.0[2 * index + 1]);
        // A tie goes to the member that joined first.
        let deficit =
            light.credit(picks) - heavy.credit(picks) + i64::from(light.member < heavy.member);
        let gain_per_pick = heavy.weight - light.weight;
        // Floating-point division is faster than integer division, and exact for numbers of this
        // size.
        let picks_to_catch_up =
            ((deficit + gain_per_pick - 1) as f64 / gain_per_pick as f64) as i64;
        let caught_up = picks + picks_to_catch_up.max(1).cast_unsigned();
        let expires_at = select_unpredictable(deficit > 0, caught_up, u64::MAX);
        let expires_at = expires_at.min(heavy.expires_at).min(light.expires_at);
        self.0[index] = Node { expires_at, ..*select_unpredictable(deficit > 0, light, heavy) };
    }
}
