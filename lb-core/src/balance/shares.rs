//! The share of the traffic that each server is expected to get.

use super::{factory::shares_by_weight, share_cap::weight_limit, strategies::frequency_chances};
use crate::model::{StrategyName, Tuning, Weight};

/// Returns each server's expected share of the picks, from 0 to 1. It assumes that all servers are
/// up, busy and equally fast, and that there are many hash keys. Returns `None` for a custom
/// strategy.
///
/// ```
/// use lb_core::{balance::shares, model::{StrategyName, Tuning}};
///
/// let weights = [3.into(), 0.into(), 1.into()];
/// let of = |strategy| shares(strategy, &Tuning::default(), &weights).unwrap();
/// assert_eq!(of(StrategyName::WeightedRandom), [0.75, 0.0, 0.25]);
/// assert_eq!(of(StrategyName::RoundRobin), [0.5, 0.0, 0.5]);
/// ```
pub fn shares(strategy: StrategyName, tuning: &Tuning, weights: &[Weight]) -> Option<Vec<f64>> {
    let effective_weight = |weight: &Weight| {
        if tuning.invert_weights { weight.as_f64().recip() } else { weight.as_f64() }
    };
    let effective_weights: Vec<_> =
        weights.iter().filter(|weight| !weight.is_zero()).map(effective_weight).collect();
    let parts = match strategy {
        StrategyName::Custom(_) => return None,
        _ if effective_weights.is_empty() => effective_weights,
        StrategyName::FrequencyRandom => frequency_chances(&effective_weights, tuning),
        StrategyName::WeightedLeastConnections => effective_weights,
        _ if shares_by_weight(strategy) => effective_weights,
        _ => vec![1.0; effective_weights.len()],
    };
    let limit = weight_limit(parts.iter().copied(), tuning.max_share);
    let total: f64 = parts.iter().map(|part| part.min(limit)).sum();
    let mut shares = parts.iter().map(|part| part.min(limit) / total);
    let share = |weight: &Weight| if weight.is_zero() { 0.0 } else { shares.next().unwrap_or(0.0) };
    Some(weights.iter().map(share).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::balance::{Pool, Server};

    #[test]
    fn predicted_shares_match_the_picks_of_each_strategy() {
        const PICKS: usize = 20_000;
        let weights = [6, 2, 0, 1, 1].map(Weight::from);
        let capped = Tuning { max_share: "40%".parse().unwrap(), ..Tuning::default() };
        let inverted = Tuning { invert_weights: true, ..Tuning::default() };
        for tuning in [Tuning::default(), capped, inverted] {
            for &strategy in StrategyName::BUILT_IN {
                let servers = (0..5).map(|n| Server::new(n.to_string(), n).weight(weights[n]));
                let pool = Pool::builder(strategy, servers).tuning(tuning.clone()).seed(1).build();
                // The leases are kept, so that the servers are busy.
                let leases: Vec<_> =
                    (0..PICKS).filter_map(|n| pool.query().key(&n.to_string()).pick()).collect();
                for (n, expected) in
                    shares(strategy, &tuning, &weights).unwrap().into_iter().enumerate()
                {
                    let got = leases.iter().filter(|lease| *lease.value() == n).count() as f64
                        / PICKS as f64;
                    assert!(
                        (got - expected).abs() < 0.03,
                        "{strategy}, {tuning:?}: {n} got {got}, not {expected}"
                    );
                }
            }
        }
    }
}
