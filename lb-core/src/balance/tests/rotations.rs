//! The three round-robins.

use super::*;

const ROTATIONS: [StrategyName; 3] = [RoundRobin, WeightedRoundRobin, Smooth];

#[test]
fn each_rotation_has_its_order() {
    assert_eq!(letters(&pool(RoundRobin, &[5, 0, 1, 1]), 6), "acdacd");
    assert_eq!(letters(&pool(WeightedRoundRobin, &[5, 1, 1, 1]), 16), "aaaaabcd".repeat(2));
    assert_eq!(letters(&pool(Smooth, &[5, 1, 1]), 14), "aabacaa".repeat(2));
    assert_eq!(letters(&pool(Smooth, &[5, 1, 1, 1]), 16), "aabacada".repeat(2));
}

#[test]
fn fractional_weights_give_exact_shares() {
    for strategy in [WeightedRoundRobin, Smooth] {
        assert_eq!(counts(&pool(strategy, &[0.1, 0.2, 1.0]), 13), [1, 2, 10]);
        assert_eq!(counts(&pool(strategy, &[1.0, 1.5]), 500), [200, 300]);
    }
}

#[test]
fn a_small_server_is_in_every_ten_picks() {
    let order = letters(&pool(Smooth, &[100, 100, 25]), 500);
    assert!(order.as_bytes().windows(10).all(|window| window.contains(&b'c')));
}

#[test]
fn while_the_heavy_server_is_down_the_others_share_by_weight_and_it_returns_without_a_burst() {
    let pool = pool(Smooth, &[5, 2, 1]);
    pool.set_up("a", false);
    assert_eq!(counts(&pool, 300), [0, 200, 100]);
    pool.set_up("a", true);
    assert_eq!(counts(&pool, 8), [5, 2, 1]);
}

#[test]
fn a_server_that_comes_and_goes_between_picks_does_not_starve_the_others() {
    for strategy in ROTATIONS.into_iter().chain([LeastConnections]) {
        let pools = Pools::default();
        let order = (0..300).map(|_| {
            pools.set("p", builder(strategy, &[1; 4]));
            pools.set("p", builder(strategy, &[1; 3]));
            *pools.pick("p").unwrap().value()
        });
        assert_eq!(histogram(&order.collect::<Vec<_>>(), 3), [100; 3], "{strategy}");
    }
}

/// The pool with `new` weights, after `before` picks under `old` ones.
fn changed(strategy: StrategyName, old: &[u16], before: usize, new: &[u16]) -> Pool<usize> {
    let (old, new) = (pool(strategy, old), pool(strategy, new));
    picks(&old, before);
    new.restore(&serde_json::from_str(&serde_json::to_string(&old.save()).unwrap()).unwrap());
    new
}

#[test]
fn lowering_the_weights_causes_no_burst() {
    assert_eq!(letters(&changed(Smooth, &[1000; 3], 1, &[1; 3]), 6), "bcabca");
}

/// The textbook algorithm, which visits every server at each pick.
fn plain_smooth(weights: &[u16], count: usize) -> Vec<usize> {
    let mut credits = vec![0_i64; weights.len()];
    let pick = |_| {
        credits.iter_mut().zip(weights).for_each(|(credit, &weight)| *credit += i64::from(weight));
        let winner = (0..weights.len()).rev().max_by_key(|&index| credits[index]).unwrap();
        credits[winner] -= weights.iter().copied().map(i64::from).sum::<i64>();
        winner
    };
    (0..count).map(pick).collect()
}

fn total(weights: &[u16]) -> usize {
    weights.iter().copied().map(usize::from).sum()
}

proptest! {
    #![proptest_config(lb_input::fuzz::config(256))]

    #[test]
    fn smooth_gives_the_order_of_the_plain_rule(
        weights in prop_oneof![vec(1..6_u16, 1..40), vec(1..u16::MAX, 1..40)],
    ) {
        prop_assert_eq!(picks(&pool(Smooth, &weights), 600), plain_smooth(&weights, 600));
    }

    #[test]
    fn a_full_cycle_gives_each_server_exactly_its_weight(weights in vec(1..20_u16, 1..8)) {
        for strategy in [WeightedRoundRobin, Smooth] {
            let counts = counts(&pool(strategy, &weights), total(&weights));
            prop_assert!(counts.into_iter().eq(weights.iter().copied().map(usize::from)));
        }
    }

    #[test]
    fn under_smooth_no_server_is_ever_a_pick_ahead_of_its_share(weights in vec(1..200_u16, 1..8)) {
        let mut counts = vec![0; weights.len()];
        for (pick, so_far) in picks(&pool(Smooth, &weights), 400).into_iter().zip(1..) {
            counts[pick] += 1;
            prop_assert!((counts[pick] - 1) * total(&weights) < so_far * usize::from(weights[pick]));
        }
    }

    #[test]
    fn a_restored_rotation_goes_on_as_if_never_stopped(
        weights in vec(1..20_u16, 1..8),
        before in 0..50_usize,
    ) {
        for strategy in ROTATIONS.into_iter().chain([LeastConnections, WeightedLeastConnections]) {
            let uninterrupted = picks(&pool(strategy, &weights), before + 50).split_off(before);
            prop_assert_eq!(picks(&changed(strategy, &weights, before, &weights), 50), uninterrupted);
        }
    }

    #[test]
    fn shares_hold_right_after_any_change(
        old in vec(1..1000_u16, 1..6),
        new in vec(1..10_u16, 1..6),
        before in 0..50_usize,
    ) {
        let counts = counts(&changed(Smooth, &old, before, &new), total(&new));
        for (count, &weight) in counts.iter().zip(&new) {
            prop_assert!(count.abs_diff(weight.into()) <= 2, "{:?}", counts);
        }
    }

    #[test]
    fn shares_hold_after_restoring_arbitrary_numbers(
        credits in vec(any::<i64>(), 0..5),
        (cursor, taken, round, price) in any::<(usize, u64, u64, i64)>(),
    ) {
        for strategy in [WeightedRoundRobin, Smooth, WeightedLeastConnections] {
            let position = super::super::Position { cursor, taken, round, credits: credits.clone(), price };
            let stored = serde_json::json!({"strategy": strategy, "servers": ["b", "x", "a"], "position": position});
            let pool = pool(strategy, &[3, 1]);
            pool.restore(&serde_json::from_value(stored).unwrap());
            prop_assert!(counts(&pool, 400)[1].abs_diff(100) <= 20);
        }
    }
}
