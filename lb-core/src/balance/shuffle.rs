//! A weighted shuffle, after Efraimidis and Spirakis.

use rand::{Rng, RngExt};

use crate::model::Weight;

/// Orders `items` as if they were drawn by weight without replacement. Items of weight 0 are left
/// out.
///
/// ```
/// use lb_core::balance::weighted_shuffle;
/// use rand::{SeedableRng, rngs::SmallRng};
///
/// let mirrors = [("near", 8), ("far", 2), ("retired", 0)];
/// let mut rng = SmallRng::seed_from_u64(1);
/// let order = weighted_shuffle(mirrors, |mirror| mirror.1.into(), &mut rng);
/// assert_eq!(order.len(), 2); // "near" is first four times in five
/// ```
pub fn weighted_shuffle<T>(
    items: impl IntoIterator<Item = T>,
    weight: impl Fn(&T) -> Weight,
    rng: &mut impl Rng,
) -> Vec<T> {
    let weighted = items.into_iter().filter(|item| !weight(item).is_zero());
    let mut keyed: Vec<_> =
        weighted.map(|item| (sort_key(weight(&item).as_f64(), rng), item)).collect();
    keyed.sort_by(|a, b| a.0.total_cmp(&b.0));
    keyed.into_iter().map(|(_, item)| item).collect()
}

/// A random sort key, of which the lowest comes first. It is the negated logarithm of Efraimidis
/// and Spirakis's key u^(1/w), which itself would round to 0 or 1 for extreme weights.
pub(super) fn sort_key(weight: f64, rng: &mut impl Rng) -> f64 {
    -(1.0 - rng.random::<f64>()).ln() / weight
}
