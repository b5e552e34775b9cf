//! Weighted random sampling, for weights that change often.

use rand::{Rng, RngExt};

use crate::model::Weight;

/// Draws an index by weight. Drawing, changing a weight and adding a weight each take O(log n). An
/// alias table would have to be rebuilt after each change.
///
/// ```
/// use lb_core::{balance::Sampler, model::Weight};
/// use rand::{SeedableRng, rngs::SmallRng};
///
/// let mut sampler: Sampler = [5, 1, 1].map(Weight::from).into_iter().collect();
/// sampler.set(0, 0.into());
/// sampler.set(2, 0.into());
/// assert_eq!(sampler.sample(&mut SmallRng::seed_from_u64(1)), Some(1));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Sampler {
    weights: Vec<Weight>,
    /// A Fenwick tree. Counting from 1, entry `n` sums the `lowest_bit(n)` weights that end at `n`.
    /// The sums are integers, so changes accumulate no rounding error.
    sums: Vec<u64>,
}

impl Sampler {
    pub fn weights(&self) -> &[Weight] {
        &self.weights
    }

    /// Adds a weight, and returns its index.
    pub fn push(&mut self, weight: Weight) -> usize {
        let index = self.weights.len();
        let covered =
            self.sum_of_first(index) - self.sum_of_first(index + 1 - lowest_bit(index + 1));
        self.weights.push(weight);
        self.sums.push(covered + u64::from(weight.thousandths()));
        index
    }

    /// Changes a weight and returns the old one, or `None` if there is no such index.
    pub fn set(&mut self, index: usize, weight: Weight) -> Option<Weight> {
        let old = std::mem::replace(self.weights.get_mut(index)?, weight);
        let mut entry = index + 1;
        while let Some(sum) = self.sums.get_mut(entry - 1) {
            *sum = *sum - u64::from(old.thousandths()) + u64::from(weight.thousandths());
            entry += lowest_bit(entry);
        }
        Some(old)
    }

    /// `None` if every weight is 0.
    pub fn sample(&self, rng: &mut impl Rng) -> Option<usize> {
        let total = self.sum_of_first(self.sums.len());
        let mut left = (total > 0).then(|| rng.random_range(0..total))?;
        let mut passed = 0;
        for level in (0..=self.sums.len().ilog2()).rev() {
            let further = passed + (1 << level);
            if let Some(&sum) = self.sums.get(further - 1).filter(|&&sum| sum <= left) {
                left -= sum;
                passed = further;
            }
        }
        Some(passed)
    }

    fn sum_of_first(&self, mut count: usize) -> u64 {
        let mut sum = 0;
        while count > 0 {
            sum += self.sums[count - 1];
            count -= lowest_bit(count);
        }
        sum
    }
}

/// The lowest set bit.
fn lowest_bit(entry: usize) -> usize {
    entry & entry.wrapping_neg()
}

impl FromIterator<Weight> for Sampler {
    fn from_iter<I: IntoIterator<Item = Weight>>(weights: I) -> Self {
        let mut sampler = Self::default();
        for weight in weights {
            sampler.push(weight);
        }
        sampler
    }
}
