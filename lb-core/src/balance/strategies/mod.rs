//! The built-in strategies. Those that differ only in their weights share a file.

mod hash;
mod least_connections;
mod random;
mod round_robin;
mod smooth;
mod two_choices;

pub(super) use hash::Hash;
pub(super) use least_connections::least_connections;
pub(super) use random::{Random, WeightedRandom, frequency_chances};
pub(super) use round_robin::RoundRobin;
pub(super) use smooth::Smooth;
pub(super) use two_choices::TwoChoices;

/// The greatest common divisor.
fn gcd(numbers: impl IntoIterator<Item = u64>) -> u64 {
    numbers.into_iter().fold(0, |mut a, mut b| {
        while b > 0 {
            (a, b) = (b, a % b);
        }
        a
    })
}
