//! Load-balancing strategies, and pools that use them. The proxy runs this same code. It does no
//! I/O, so it also builds for wasm.
//!
//! ```
//! use lb_core::{balance::{Pool, Server}, model::StrategyName};
//!
//! let pool = Pool::new(StrategyName::SmoothWeightedRoundRobin, [
//!     Server::new("a", "10.0.0.1:5432").weight(5.into()),
//!     Server::new("b", "10.0.0.2:5432"),
//!     Server::new("c", "10.0.0.3:5432"),
//! ]);
//! let order: String = (0..7).map(|_| pool.pick().unwrap().name().to_owned()).collect();
//! assert_eq!(order, "aabacaa");
//! ```
//!
//! | to | use |
//! |---|---|
//! | pick, from any number of threads | [`Pool`] |
//! | pick by key, among some servers, several at once, or with the reasons | [`Query`] |
//! | see the next picks, or save and restore a rotation | [`Pool::preview`], [`Pool::save`] |
//! | change pools while others pick | [`Pools`] |
//! | share one rotation between processes | [`SharedRotation`], [`Counter`] |
//! | add a strategy, to a `Pool` or to the proxy | [`Strategy`], [`register`] |
//! | know the share that each server should get | [`shares`] |
//! | draw by weight without a pool | [`weighted_shuffle`], [`Sampler`] |
//!
//! Choosing a server is separate from measuring it. A strategy knows servers only by index. At each
//! pick, it asks whether a server is eligible and how loaded it is. A pick allocates nothing.

mod factory;
mod load;
mod member;
mod pick_context;
mod picker;
mod pool;
mod position;
mod sampler;
mod share_cap;
mod shares;
mod shuffle;
mod strategies;
mod strategy;

pub use factory::register;
pub(crate) use load::Load;
pub use member::Member;
pub use pick_context::PickContext;
pub(crate) use pick_context::{EligibilityOnly, MemberState};
pub(crate) use picker::Picker;
pub use pool::{Counter, Lease, Pool, PoolBuilder, Pools, Query, Server, SharedRotation};
pub use position::{Position, Rotation};
pub use sampler::Sampler;
pub use shares::shares;
pub use shuffle::weighted_shuffle;
pub use strategy::{Criterion, KeySource, Strategy};

pub use crate::compat::balance::*;

#[cfg(test)]
mod tests;
