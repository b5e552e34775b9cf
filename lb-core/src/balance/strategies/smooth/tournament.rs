//! Finds the richest of entrants whose credits grow at different rates: a kinetic tournament.
//!
//! Each match remembers its winner and the pick at which the loser will have caught up. Entrants
//! stand heaviest first, so only a match's left side can ever catch up.

use std::hint::select_unpredictable;

#[derive(Clone, Copy)]
pub(super) struct Entrant {
    base: i64,
    weight: i64,
    member: u32,
    /// Its own place in the tree.
    leaf: u32,
    /// The first pick at which this match, or one that led to it, may end otherwise.
    turns_at: u64,
}

impl Entrant {
    /// Fills the tree to a power of two, and loses every match.
    const BYE: Self =
        Self { base: i64::MIN / 2, weight: 0, member: u32::MAX, leaf: 0, turns_at: u64::MAX };

    pub fn new(member: usize, weight: i64, base: i64) -> Self {
        Self { base, weight, member: member as u32, ..Self::BYE }
    }

    /// Both terms wrap round in time. Their sum is always small, and so comes out right.
    pub fn credit(&self, picks: u64) -> i64 {
        self.base.wrapping_add(self.weight.wrapping_mul(picks.cast_signed()))
    }
}

/// Entry 1 is the final, and entry `n` is the match between entries `2n` and `2n + 1`.
#[derive(Clone)]
pub(super) struct Tournament(Vec<Entrant>);

impl Tournament {
    /// `entrants` have different weights, heaviest first.
    pub fn new(entrants: &[Entrant]) -> Self {
        let leaves = entrants.len().next_power_of_two();
        let mut tournament = Self(vec![Entrant::BYE; 2 * leaves]);
        for (leaf, entrant) in (leaves..).zip(entrants) {
            tournament.0[leaf] = Entrant { leaf: leaf as u32, ..*entrant };
        }
        for entry in (1..leaves).rev() {
            tournament.play(entry, 1);
        }
        tournament
    }

    /// `picks` never goes back.
    pub fn winner(&mut self, picks: u64) -> usize {
        if self.0[1].turns_at <= picks {
            self.replay(1, picks);
        }
        self.0[1].member as usize
    }

    /// Puts another member of the same weight in the winner's place.
    pub fn replace_winner(&mut self, member: usize, base: i64, picks: u64) {
        let mut entry = self.0[1].leaf as usize;
        self.0[entry] = Entrant { base, member: member as u32, ..self.0[entry] };
        while entry > 1 {
            entry /= 2;
            self.play(entry, picks);
        }
    }

    fn replay(&mut self, entry: usize, picks: u64) {
        for side in [2 * entry, 2 * entry + 1] {
            if self.0[side].turns_at <= picks {
                self.replay(side, picks);
            }
        }
        self.play(entry, picks);
    }

    fn play(&mut self, entry: usize, picks: u64) {
        let (heavy, light) = (&self.0[2 * entry], &self.0[2 * entry + 1]);
        // A tie goes to the member that joined first.
        let needs =
            light.credit(picks) - heavy.credit(picks) + i64::from(light.member < heavy.member);
        let gains = heavy.weight - light.weight;
        // Quicker than a whole-number division, and exact for numbers of this size.
        let lasts = ((needs + gains - 1) as f64 / gains as f64) as i64;
        let caught_up = picks + lasts.max(1).cast_unsigned();
        let turns_at = select_unpredictable(needs > 0, caught_up, u64::MAX);
        let turns_at = turns_at.min(heavy.turns_at).min(light.turns_at);
        self.0[entry] = Entrant { turns_at, ..*select_unpredictable(needs > 0, light, heavy) };
    }
}
