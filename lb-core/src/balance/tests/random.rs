//! The random strategies and the tools for drawing by weight. Every generator is seeded.

use rand::{SeedableRng, rngs::SmallRng};
use serde_json::json;

use super::*;
use crate::{
    balance::{Sampler, weighted_shuffle},
    model::Weight,
};

const DRAWS: usize = 100_000;

#[test]
fn each_strategy_draws_in_its_proportions() {
    assert_fits(&counts(&pool(WeightedRandom, &[5, 1, 1, 1]), DRAWS), &[62.5, 12.5, 12.5, 12.5]);
    assert_fits(&counts(&pool(WeightedRandom, &[0.1, 0.2, 1.0]), DRAWS), &[1.0, 2.0, 10.0]);
    for unweighted in [Random, P2c, Latency] {
        assert_fits(&counts(&pool(unweighted, &[5, 1, 1, 1]), DRAWS), &[1.0; 4]);
    }
}

#[test]
fn frequency_random_favours_the_heaviest_and_breaks_ties_by_order() {
    let tuning = json!({"threshold": 0.2, "frequency": 0.8});
    let pool = tuned(FrequencyRandom, &[1, 2, 9, 3, 8, 8, 4, 5, 6, 7], tuning);
    let shares = [2.5, 2.5, 40.0, 2.5, 40.0, 2.5, 2.5, 2.5, 2.5, 2.5];
    assert_fits(&counts(&pool, DRAWS), &shares);
}

#[test]
fn with_most_of_the_weight_down_the_rest_keep_their_proportions() {
    let pool = pool(WeightedRandom, &[3, 1, 1000]);
    pool.set_up("c", false);
    assert_fits(&counts(&pool, 20_000)[..2], &[3.0, 1.0]);
}

#[test]
fn a_retry_order_is_a_weighted_shuffle() {
    let (weights, mut rng) = ([5_u16, 3, 2], SmallRng::seed_from_u64(7));
    let orders = [[0, 1], [0, 2], [1, 0], [1, 2], [2, 0], [2, 1]];
    let chances = orders.map(|order| {
        let [first, second] = order.map(|index| f64::from(weights[index]));
        first * second / (10.0 - first)
    });
    let pool = pool(WeightedRandom, &weights);
    let mut retried = || pool.query().distinct(3).iter().map(|lease| *lease.value()).collect();
    let mut shuffled = || weighted_shuffle(0..3, |&index| weights[index].into(), &mut rng);
    for draw in [&mut retried as &mut dyn FnMut() -> Vec<usize>, &mut shuffled] {
        let kind = |order: Vec<usize>| orders.iter().position(|start| order.starts_with(start));
        let kinds: Vec<_> = (0..30_000).map(|_| kind(draw()).unwrap()).collect();
        assert_fits(&histogram(&kinds, 6), &chances);
    }
}

#[test]
fn a_sampler_follows_changes_of_weight() {
    let mut rng = SmallRng::seed_from_u64(7);
    let mut sampler: Sampler = (1..=10).map(Weight::from).collect();
    assert_eq!((sampler.set(3, 40.into()), sampler.set(10, 1.into())), (Some(4.into()), None));
    sampler.set(9, 0.5.try_into().unwrap());
    assert_eq!(sampler.push(6.into()), 10);
    let draws: Vec<_> = (0..DRAWS).map(|_| sampler.sample(&mut rng).unwrap()).collect();
    assert_fits(&histogram(&draws, 11), &[1.0, 2.0, 3.0, 40.0, 5.0, 6.0, 7.0, 8.0, 9.0, 0.5, 6.0]);
}

proptest! {
    #![proptest_config(lb_input::fuzz::config(256))]

    #[test]
    fn a_sampler_never_draws_a_weight_of_zero(changes in vec((0..13_usize, 0..2_u16), 1..60)) {
        let mut rng = SmallRng::seed_from_u64(7);
        let mut sampler: Sampler = [Weight::from(0); 13].into_iter().collect();
        for (index, weight) in changes {
            sampler.set(index, weight.into());
            match sampler.sample(&mut rng) {
                Some(drawn) => prop_assert!(!sampler.weights()[drawn].is_zero()),
                None => prop_assert!(sampler.weights().iter().all(|weight| weight.is_zero())),
            }
        }
    }
}
