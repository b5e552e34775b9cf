//! One rotation for several processes.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::{Lease, Pool};
use crate::{balance::EligibilityOnly, model::InvalidValue};

const MAX_CYCLE: u64 = 1 << 20;

/// A number that goes up by one at each call, such as Redis's `INCR` or an SQL sequence. For an
/// async store, fetch the number yourself and call [`SharedRotation::pick_turn`].
pub trait Counter {
    type Error;

    fn next(&self) -> Result<u64, Self::Error>;
}

impl Counter for AtomicU64 {
    type Error = Infallible;

    fn next(&self) -> Result<u64, Infallible> {
        Ok(self.fetch_add(1, Relaxed))
    }
}

/// A rotation whose only state is a [`Counter`]. If several processes share the counter and list
/// the same servers in the same order, together they make the picks that one process would.
///
/// ```
/// use std::sync::atomic::AtomicU64;
/// use lb_core::{balance::{Pool, Server, SharedRotation}, model::StrategyName};
///
/// let node = || {
///     let servers = [("a", 2), ("b", 1)].map(|(name, w)| Server::new(name, ()).weight(w.into()));
///     SharedRotation::new(Pool::new(StrategyName::SmoothWeightedRoundRobin, servers))
/// };
/// let (nodes, counter) = ([node()?, node()?, node()?], AtomicU64::new(0));
/// let picks = nodes.map(|node| node.pick(&counter).unwrap().unwrap());
/// assert_eq!(picks.each_ref().map(|lease| lease.name()), ["a", "b", "a"]);
/// # Ok::<(), lb_core::model::InvalidValue>(())
/// ```
pub struct SharedRotation<T> {
    pool: Pool<T>,
    /// One full cycle of picks, as indexes of the first tier's members.
    order: Vec<usize>,
}

impl<T> SharedRotation<T> {
    /// The pool's strategy must be one of the round-robins.
    pub fn new(pool: Pool<T>) -> Result<Self, InvalidValue> {
        let Some(tier) = pool.0.tiers.first() else { return Ok(Self { pool, order: Vec::new() }) };
        let cycle = tier.picker.cycle().ok_or_else(|| {
            let strategy = pool.0.strategy;
            InvalidValue::new(format!("{strategy} has no fixed order to share; use a round-robin"))
        })?;
        if cycle > MAX_CYCLE {
            return Err(InvalidValue::new(format!(
                "these weights repeat only after {cycle} picks, and {MAX_CYCLE} is the most \
                 that can be shared; use rounder weights"
            )));
        }
        let order = tier.picker.first_picks(&EligibilityOnly(|_| true), cycle as usize);
        Ok(Self { pool, order })
    }

    pub fn pick<C: Counter>(&self, counter: &C) -> Result<Option<Lease<T>>, C::Error> {
        counter.next().map(|number| self.pick_turn(number))
    }

    /// Returns the server for pick `number` of the rotation. If that server is down, the pool's
    /// local rotation picks instead, which spreads those picks over the other servers.
    pub fn pick_turn(&self, number: u64) -> Option<Lease<T>> {
        let member = self.order[number.checked_rem(self.order.len() as u64)? as usize];
        let is_up = self.pool.0.tiers[0].statuses[member].is_up();
        if is_up { Lease::start(&self.pool, 0, member) } else { self.pool.pick() }
    }
}
