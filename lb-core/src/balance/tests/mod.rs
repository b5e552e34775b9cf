//! The strategies, through the library's own [`Pool`].

mod every_strategy;
mod hashing;
mod library;
mod load;
mod random;
mod rotations;

use proptest::{collection::vec, prelude::*};

use super::{Pool, PoolBuilder, Pools, Server};
use crate::model::{
    StrategyName::{self, SmoothWeightedRoundRobin as Smooth, *},
    Tuning,
};

/// Servers named a, b, c and so on. Each server's value is its index.
fn builder<W: Into<f64> + Copy>(strategy: StrategyName, weights: &[W]) -> PoolBuilder<usize> {
    let server = |(index, &weight): (usize, &W)| {
        let name = if index < 26 { letter(index).to_string() } else { format!("s{index}") };
        Server::new(name, index).weight(weight.into().try_into().unwrap())
    };
    Pool::builder(strategy, weights.iter().enumerate().map(server)).seed(7)
}

fn pool<W: Into<f64> + Copy>(strategy: StrategyName, weights: &[W]) -> Pool<usize> {
    builder(strategy, weights).build()
}

fn tuned(strategy: StrategyName, weights: &[u16], tuning: serde_json::Value) -> Pool<usize> {
    builder(strategy, weights).tuning(serde_json::from_value::<Tuning>(tuning).unwrap()).build()
}

fn letter(index: usize) -> char {
    char::from(b'a' + index as u8)
}

/// Makes `count` picks, each with a different hash key.
fn picks(pool: &Pool<usize>, count: usize) -> Vec<usize> {
    (0..count).map(|n| *pool.query().key(&format!("/{n}")).pick().unwrap().value()).collect()
}

fn letters(pool: &Pool<usize>, count: usize) -> String {
    picks(pool, count).into_iter().map(letter).collect()
}

fn histogram(picks: &[usize], servers: usize) -> Vec<usize> {
    let mut counts = vec![0; servers];
    picks.iter().for_each(|&pick| counts[pick] += 1);
    counts
}

fn counts(pool: &Pool<usize>, count: usize) -> Vec<usize> {
    histogram(&picks(pool, count), pool.servers().len())
}

/// Pearson's chi-squared test at the 0.1% level. `shares` need not add up to 1.
#[track_caller]
fn assert_fits(counts: &[usize], shares: &[f64]) {
    assert!(fits(counts, shares), "{counts:?} are not in the proportions {shares:?}");
}

fn fits(counts: &[usize], shares: &[f64]) -> bool {
    let scale = counts.iter().sum::<usize>() as f64 / shares.iter().sum::<f64>();
    let term =
        |(&seen, share): (&usize, &f64)| (seen as f64 - share * scale).powi(2) / (share * scale);
    let chi_squared: f64 = counts.iter().zip(shares).map(term).sum();
    // Wilson and Hilferty's approximation of the quantile.
    let freedom = (shares.len() - 1) as f64;
    let spread = 2.0 / (9.0 * freedom);
    chi_squared < freedom * (1.0 - spread + 3.09 * spread.sqrt()).powi(3)
}

#[test]
fn the_chi_squared_test_detects_one_point_of_bias() {
    assert!(fits(&[50_100, 49_900], &[1.0, 1.0]) && !fits(&[51_000, 49_000], &[1.0, 1.0]));
}
