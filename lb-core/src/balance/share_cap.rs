//! Enforces `max_share`, in one of two ways.
//!
//! If the strategy's shares follow from weights, [`weight_limit`] caps the weights in advance, so a
//! rotation stays smooth and a hash stays consistent. Under any other strategy, [`ShareCap`] makes
//! a server ineligible while it is ahead of its share.

use crate::model::Fraction;

const ONE_PICK: u64 = Fraction::WHOLE.millionths();
/// How many picks a server may be ahead of its share.
const MAX_LEAD: u64 = 4 * ONE_PICK;

/// Returns the weight at which heavier weights must be capped, so that none is more than `share` of
/// the total. If there are too few weights for that, the limit makes them all equal.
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

/// Tracks each member's picks against its share. Every pick earns each member `share` of a pick,
/// and costs the chosen member one whole pick.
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
        // The clamp keeps an idle member from saving up credit. It also keeps a member from running
        // up debt for picks that no other member could take.
        let spent = self.spent[chosen].clamp(self.earned, self.earned + MAX_LEAD);
        self.spent[chosen] = spent + ONE_PICK;
        self.earned += self.share;
    }
}
