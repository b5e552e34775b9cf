use proptest::{collection::vec, prelude::*};

use super::{Member, Strategy, build};
use crate::model::StrategyName::{self, SmoothWeightedRoundRobin as Smooth};

fn members(weights: &[u16]) -> Vec<Member> {
    (0..).zip(weights).map(|(key, &weight)| Member { key, weight: weight.into() }).collect()
}

fn picks(strategy: &mut dyn Strategy, count: usize) -> Vec<usize> {
    (0..count).map(|_| strategy.pick(&|_| true).unwrap()).collect()
}

fn letters(name: StrategyName, weights: &[u16], count: usize) -> String {
    let picks = picks(&mut *build(name, &members(weights)), count);
    picks.into_iter().map(|index| char::from(b'a' + index as u8)).collect()
}

fn times(picks: &[usize], index: usize) -> usize {
    picks.iter().filter(|&&pick| pick == index).count()
}

#[test]
fn smooth_spreads_the_heavy_server_among_the_light() {
    assert_eq!(letters(Smooth, &[5, 1, 1], 7), "aabacaa");
    assert_eq!(letters(Smooth, &[5, 1, 1, 1], 8), "aabacada");
}

#[test]
fn round_robin_takes_turns_and_skips_weight_zero() {
    assert_eq!(letters(StrategyName::RoundRobin, &[5, 0, 1, 1], 6), "acdacd");
}

#[test]
fn a_small_server_is_in_every_ten_picks() {
    let order = letters(Smooth, &[100, 100, 25], 500);
    assert!(order.as_bytes().windows(10).all(|window| window.contains(&b'c')));
}

#[test]
fn a_server_that_comes_and_goes_between_picks_does_not_starve_the_others() {
    for name in StrategyName::ALL {
        let (three, four) = (members(&[1, 1, 1]), members(&[1, 1, 1, 1]));
        let mut strategy = build(name, &three);
        let mut order = Vec::new();
        for _ in 0..300 {
            order.extend(picks(&mut *strategy, 1));
            strategy = strategy.continued_with(&four).continued_with(&three);
        }
        for index in 0..3 {
            assert!(times(&order, index).abs_diff(100) <= 1, "{name}: {order:?}");
        }
    }
}

#[test]
fn lowering_the_weights_causes_no_burst() {
    let mut heavy = build(Smooth, &members(&[1000, 1000, 1000]));
    picks(&mut *heavy, 1);
    let order = picks(&mut *heavy.continued_with(&members(&[1, 1, 1])), 6);
    assert_eq!(order, [1, 2, 0, 1, 2, 0]);
}

proptest! {
    #[test]
    fn a_full_cycle_gives_each_server_exactly_its_weight(weights in vec(1..20_u16, 1..8)) {
        let cycle = weights.iter().map(|&weight| usize::from(weight)).sum();
        let order = picks(&mut *build(Smooth, &members(&weights)), cycle);
        for (index, &weight) in weights.iter().enumerate() {
            prop_assert_eq!(times(&order, index), usize::from(weight));
        }
    }

    #[test]
    fn a_rebuild_with_the_same_members_changes_no_pick(
        weights in vec(1..20_u16, 1..8),
        before in 0..50_usize,
    ) {
        for name in StrategyName::ALL {
            let mut strategy = build(name, &members(&weights));
            picks(&mut *strategy, before);
            let mut rebuilt = strategy.continued_with(&members(&weights));
            prop_assert_eq!(picks(&mut *rebuilt, 50), picks(&mut *strategy, 50));
        }
    }

    #[test]
    fn shares_hold_right_after_any_change(
        old in vec(1..1000_u16, 1..6),
        new in vec(1..10_u16, 1..6),
        before in 0..50_usize,
    ) {
        let mut strategy = build(Smooth, &members(&old));
        picks(&mut *strategy, before);
        let cycle = new.iter().map(|&weight| usize::from(weight)).sum();
        let order = picks(&mut *strategy.continued_with(&members(&new)), cycle);
        for (index, &weight) in new.iter().enumerate() {
            prop_assert!(times(&order, index).abs_diff(weight.into()) <= 2, "{:?}", order);
        }
    }

    #[test]
    fn only_an_eligible_server_with_weight_is_picked(
        weights in vec(0..3_u16, 6),
        masks in vec(vec(any::<bool>(), 6), 1..40),
    ) {
        for name in StrategyName::ALL {
            let mut strategy = build(name, &members(&weights));
            for mask in &masks {
                let allowed = |index: usize| mask[index] && weights[index] > 0;
                match strategy.pick(&|index| mask[index]) {
                    Some(index) => prop_assert!(allowed(index)),
                    None => prop_assert!(!(0..6).any(allowed)),
                }
            }
        }
    }
}
