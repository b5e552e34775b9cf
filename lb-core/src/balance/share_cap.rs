//! `max_share`, in two ways.
//!
//! Where shares follow from weights, the weights are cut down beforehand, so a rotation stays smooth
//! and a hash consistent. Under any other strategy a server sits out picks once it is ahead.

use crate::model::Fraction;

const PICK: u64 = Fraction::WHOLE.millionths();
/// How many picks a server may be ahead of its share.
const LEAD: u64 = 4 * PICK;

/// The weight to which heavier ones must be cut for none to have more than `share` of the total.
/// With too few weights for that, it makes them all equal.
pub(super) fn weight_limit(weights: impl Iterator<Item = f64>, share: Fraction) -> f64 {
    let mut weights: Vec<f64> = weights.collect();
    weights.sort_unstable_by(|a, b| b.total_cmp(a));
    let (share, mut rest) = (share.as_f64(), weights.iter().sum::<f64>());
    for (cut, &weight) in weights.iter().enumerate() {
        let left_for_the_rest = 1.0 - cut as f64 * share;
        if weight * left_for_the_rest <= rest * share {
            return if cut == 0 { weight } else { rest * share / left_for_the_rest };
        }
        rest -= weight;
    }
    weights.last().copied().unwrap_or(f64::MAX)
}

/// Every pick earns each member its share of a pick, and costs the chosen one a whole.
#[derive(Clone)]
pub(super) struct Ceiling {
    share: u64,
    earned: u64,
    spent: Vec<u64>,
}

impl Ceiling {
    pub fn new(share: Fraction, members: usize) -> Self {
        let share = share.millionths().max(PICK.div_ceil(members as u64));
        Self { share, earned: 0, spent: vec![0; members] }
    }

    pub fn allows(&self, index: usize) -> bool {
        self.spent[index] < self.earned + LEAD
    }

    pub fn count(&mut self, chosen: usize) {
        // Nothing is saved up while idle, and nothing is owed for picks that no other could take.
        let spent = self.spent[chosen].clamp(self.earned, self.earned + LEAD);
        self.spent[chosen] = spent + PICK;
        self.earned += self.share;
    }
}
