//! Properties that hold for every strategy.

use serde_json::json;

use super::*;
use crate::model::{Explanation, Skip};

#[test]
fn a_pick_allocates_nothing() {
    for &strategy in StrategyName::BUILT_IN {
        for (size, max_share) in [(3, 1.0), (3, 0.4), (300, 1.0)] {
            let weights: Vec<_> = (1..=size).collect();
            let pool = tuned(strategy, &weights, json!({"max_share": max_share}));
            pool.set_up("c", false);
            let pick = |key: u32| drop(pool.query().key(&key.to_le_bytes()).pick().unwrap());
            let allocations = allocation_counter::measure(|| (0..1000).for_each(pick));
            assert_eq!(allocations.count_total, 0, "{strategy}");
        }
    }
}

#[test]
fn an_explanation_has_the_winner_the_figures_and_the_reasons_for_skips() {
    for &strategy in StrategyName::BUILT_IN {
        let [explained, plain] = [(); 2].map(|()| pool(strategy, &[3, 2, 0, 1, 1]));
        explained.set_up("d", false);
        plain.set_up("d", false);
        let is_untried = |server: &Server<usize>| server.name() != "e";
        for key in ["x", "y", "z"] {
            let (lease, why) = explained.query().key(key).only(&is_untried).explain();
            let unexplained = plain.query().key(key).only(&is_untried).pick().unwrap();
            assert_eq!([lease.unwrap().name(), &why.chosen.unwrap()], [unexplained.name(); 2]);
            let mut candidates: Vec<_> = why.candidates.iter().map(|c| &*c.server).collect();
            candidates.sort_unstable();
            assert_eq!(candidates, ["a", "b"], "{strategy}");
            let skips = why.skipped.iter().map(|skipped| skipped.why);
            assert!(skips.eq([Skip::ZeroWeight, Skip::Unhealthy, Skip::Excluded]));
        }
    }
}

#[test]
fn an_explanation_has_the_figures_that_decided_the_pick() {
    let figures = |why: Explanation| Vec::from_iter(why.candidates.iter().map(|c| c.figure));
    let second_pick = |strategy| {
        let pool = pool(strategy, &[2, 1, 1]);
        let _first = pool.pick();
        figures(pool.query().explain().1)
    };
    assert_eq!(second_pick(WeightedRoundRobin), [0.0, 1.0, 2.0]);
    assert_eq!(second_pick(Smooth), [0.0, 2.0, 2.0]);
    assert_eq!(second_pick(WeightedRandom), [50.0, 25.0, 25.0]);
    assert_eq!(second_pick(WeightedLeastConnections), [0.5, 0.0, 0.0]);
    let (lease, why) = pool(UriHash, &[2, 1, 1]).query().key("k").explain();
    let scores = figures(why);
    assert_eq!(scores[*lease.unwrap().value()], scores.iter().copied().fold(f64::MAX, f64::min));
}

#[test]
fn an_explanation_of_a_large_pool_is_short_and_counts_the_rest() {
    for strategy in [RoundRobin, Smooth, LeastConnections, UriHash] {
        let pool = pool(strategy, &[[0, 1]; 100].concat());
        picks(&pool, 90);
        let (_, why) = pool.query().explain();
        assert!(why.candidates.iter().any(|c| Some(&c.server) == why.chosen.as_ref()));
        assert_eq!((why.candidates.len(), why.unlisted_candidates), (24, 76), "{strategy}");
        assert_eq!((why.skipped.len(), why.unlisted_skipped), (24, 76));
    }
}

#[test]
fn inverted_weights_are_costs_and_zero_is_still_no_traffic() {
    let inverted = |strategy| tuned(strategy, &[1, 2, 4, 0], json!({"invert_weights": true}));
    assert_eq!(counts(&inverted(Smooth), 700), [400, 200, 100, 0]);
    for strategy in [WeightedRandom, WeightedLeastConnections, UriHash] {
        assert_fits(&counts(&inverted(strategy), 14_000)[..3], &[4.0, 2.0, 1.0]);
    }
}

#[test]
fn max_share_holds_and_yields_only_when_no_other_server_is_left() {
    let capped = |strategy| tuned(strategy, &[90, 3, 2, 1], json!({"max_share": "40%"}));
    assert_eq!(counts(&capped(Smooth), 1000), [400, 300, 200, 100]);
    for &strategy in StrategyName::BUILT_IN {
        let pool = capped(strategy);
        // Makes server a the best by load too.
        let _held = pool.query().only(&|server| server.name() != "a").distinct(3);
        let most = counts(&pool, 10_000).into_iter().max().unwrap();
        assert!(most <= 4150, "{strategy}: {most}");
        for name in ["b", "c", "d"] {
            pool.set_up(name, false);
        }
        assert_eq!(letters(&pool, 20), "a".repeat(20));
    }
}

#[test]
fn shares_hold_when_many_threads_pick_at_once() {
    for strategy in [WeightedRoundRobin, Smooth] {
        let pool = pool(strategy, &[3, 1]);
        let light: usize = std::thread::scope(|threads| {
            let each = [(); 4].map(|()| threads.spawn(|| counts(&pool, 20_000)[1]));
            each.into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        assert!(light.abs_diff(20_000) <= 32, "{light}");
    }
}

proptest! {
    #![proptest_config(lb_input::fuzz::config(64))]

    #[test]
    fn only_an_eligible_server_with_weight_is_picked_and_one_is_found_if_there_is_any(
        weights in vec(prop_oneof![Just(0.0), Just(0.001), 0.001..9.0, Just(1e6)], 6),
        masks in vec(vec(any::<bool>(), 6), 1..40),
        (invert_weights, max_share) in (any::<bool>(), prop_oneof![Just("1"), Just("0.3")]),
    ) {
        let tuning = Tuning { invert_weights, max_share: max_share.parse().unwrap(), ..Tuning::default() };
        for &strategy in StrategyName::BUILT_IN {
            let pool = builder(strategy, &weights).tuning(tuning.clone()).build();
            for mask in &masks {
                let allowed = |index: usize| mask[index] && weights[index] > 0.0;
                match pool.query().only(&|server| mask[*server.value()]).pick() {
                    Some(lease) => prop_assert!(allowed(*lease.value())),
                    None => prop_assert!(!(0..6).any(allowed)),
                }
            }
        }
    }

    #[test]
    fn distinct_picks_are_distinct_and_a_preview_matches_the_picks(
        weights in vec(0..5_u16, 1..9),
        count in 0..10_usize,
    ) {
        let usable = weights.iter().filter(|&&weight| weight > 0).count();
        for &strategy in StrategyName::BUILT_IN {
            let pool = pool(strategy, &weights);
            let taken: Vec<_> = pool.query().distinct(count).iter().map(|l| *l.value()).collect();
            prop_assert_eq!(taken.len(), count.min(usable));
            prop_assert!(histogram(&taken, weights.len()).iter().all(|&times| times <= 1));
            let previewed: Vec<_> = pool.preview(20).iter().map(|server| *server.value()).collect();
            let made: Vec<_> = (0..20).filter_map(|_| pool.pick().map(|l| *l.value())).collect();
            prop_assert_eq!(previewed, made);
        }
    }
}
