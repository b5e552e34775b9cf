//! Strategies for choosing a server. They do no I/O and know servers only by index.
//!
//! A strategy is built for a list of [`Member`]s and asked, at each pick, which of them are
//! eligible. So a server that fails or recovers costs no rebuild; only a change of membership or
//! weight does, and [`Strategy::continued_with`] carries the position across it.
//!
//! ```
//! use lb_core::{balance::{self, Member}, model::StrategyName};
//!
//! let members = [Member { key: 1, weight: 2.into() }, Member { key: 2, weight: 1.into() }];
//! let mut strategy = balance::build(StrategyName::SmoothWeightedRoundRobin, &members);
//! let picks: Vec<_> = (0..3).filter_map(|_| strategy.pick(&|_| true)).collect();
//! assert_eq!(picks, [0, 1, 0]);
//! ```

mod round_robin;
mod smooth;

pub use round_robin::RoundRobin;
pub use smooth::SmoothWeighted;

use crate::model::{StrategyName, Weight};

/// A server as a strategy sees it. Lists of members are in order of `key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// Identifies the server across changes to the list, and grows with the order of joining.
    pub key: u64,
    pub weight: Weight,
}

pub trait Strategy: Send {
    /// Chooses the index of a member that is `eligible` and has a weight above 0.
    fn pick(&mut self, eligible: &dyn Fn(usize) -> bool) -> Option<usize>;

    /// This strategy for a changed list of members, going on from its present position.
    fn continued_with(&self, members: &[Member]) -> Box<dyn Strategy>;
}

pub fn build(name: StrategyName, members: &[Member]) -> Box<dyn Strategy> {
    match name {
        StrategyName::RoundRobin => Box::new(RoundRobin::new(members)),
        StrategyName::SmoothWeightedRoundRobin => Box::new(SmoothWeighted::new(members)),
    }
}

#[cfg(test)]
mod tests;
