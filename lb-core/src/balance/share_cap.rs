//! `max_share`, in two ways.
//!
//! Where shares follow from weights, the weights are cut down beforehand, so a rotation stays smooth
//! and a hash consistent. Under any other strategy a server sits out picks once it is ahead.

use crate::model::Fraction;

const ONE_PICK: u64 = Fraction::WHOLE.millionths();
/// How many picks a server may be ahead of its share.
const MAX_LEAD: u64 = 4 * ONE_PICK;

/// The weight to which heavier ones must be cut for none to have more than `share` of the total.
/// With too few weights for that, it makes them all equal.
pub(super) fn weight_limit(weights: impl Iterator<Item = f64>, share: Fraction) -> f64 {
    let mut weights: Vec<f64> = weights.collect();
    weights.sort_unstable_by(|a, b| b.total_cmp(a));
    let (share, mut rest) = (share.as_f64(), weights.iter().sum::<f64>());
    for (capped, &weight) in weights.iter().enumerate() {
        let uncapped_share = 1.0 - capped as f64 * share;
        if weight * uncapped_share <= rest * share {
            return if capped == 0 { weight } else { rest * share / uncapped_share };
        }
        rest -= weight;
    }
    weights.last().copied().unwrap_or(f64::MAX)
}

/// Every pick earns each member its share of a pick, and costs the chosen one a whole.
#[derive(Clone)]
pub(super) struct ShareCap {
    share: u64,
    earned: u64,
    spent: Vec<u64>,
}

impl ShareCap {
    pub fn new(share: Fraction, members: usize) -> Self {
        let share = share.millionths().max(ONE_PICK.div_ceil(members as u64));
        Self { share, earned: 0, spent: vec![0; members] }
    }

    pub fn allows(&self, index: usize) -> bool {
        self.spent[index] < self.earned + MAX_LEAD
    }

    pub fn record(&mut self, chosen: usize) {
        // Nothing is saved up while idle, and nothing is owed for picks that no other could take.
        let spent = self.spent[chosen].clamp(self.earned, self.earned + MAX_LEAD);
        self.spent[chosen] = spent + ONE_PICK;
        self.earned += self.share;
    }
}
