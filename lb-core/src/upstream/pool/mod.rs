//! One pool in a snapshot.
//!
//! A strategy is built over the servers that were healthy at the time, so dead ones cost a pick
//! nothing. Each [`Backend`] is still asked at pick time, so one that fails is out at once.

mod affinity;
mod eligibility;
mod member;
mod selection;

use std::sync::Arc;

pub use affinity::Pin;
use affinity::Pins;
pub(crate) use member::Seat;
use member::Tier;
pub use selection::{Unavailable, Wish};
use tokio::time::Instant;

use super::{Backend, Commons, Signer, pool_shared::Tally};
use crate::{
    balance::KeySource,
    config::{Forwarding, PoolConfig},
    model::{PoolName, ServerId, ServerState, StrategyName, Tuning, WhenExhausted},
};

pub struct Pool {
    name: PoolName,
    strategy: StrategyName,
    tuning: Tuning,
    forwarding: Arc<Forwarding>,
    /// Every server, usable or not, in the order of joining.
    seats: Vec<Seat>,
    primaries: Option<Tier>,
    backups: Option<Tier>,
    /// For `when_exhausted: any`.
    last_resorts: Option<Tier>,
    pins: Option<Pins>,
    commons: Arc<Commons>,
}

impl Pool {
    /// Rotations go on from where they stand in the pool's previous snapshot.
    pub(crate) fn new(
        name: &PoolName,
        settings: &PoolConfig,
        seats: Vec<Seat>,
        commons: Arc<Commons>,
        signer: &Signer,
    ) -> Arc<Self> {
        let forwarding = commons.forwarding.load_full();
        let mut pool = Self {
            name: name.clone(),
            strategy: settings.strategy.unwrap_or_default(),
            tuning: settings.tuning(),
            pins: forwarding.sticky.clone().map(|sticky| Pins::new(sticky, signer, name, &seats)),
            forwarding,
            seats,
            primaries: None,
            backups: None,
            last_resorts: None,
            commons,
        };
        let previous = pool.commons.latest();
        let before = |tier: fn(&Self) -> &Option<Tier>| {
            previous.as_deref().and_then(|old| Some((old, tier(old).as_ref()?)))
        };
        let is_healthy = |seat: &Seat| seat.state == ServerState::Healthy;
        pool.primaries =
            Tier::new(&pool, |seat| is_healthy(seat) && !seat.backup, before(|p| &p.primaries));
        pool.backups =
            Tier::new(&pool, |seat| is_healthy(seat) && seat.backup, before(|p| &p.backups));
        if pool.forwarding.when_exhausted == WhenExhausted::Any {
            let is_enabled = |seat: &Seat| seat.backend.is_enabled();
            pool.last_resorts = Tier::new(&pool, is_enabled, before(|p| &p.last_resorts));
        }
        let pool = Arc::new(pool);
        pool.commons.publish(&pool);
        pool
    }

    pub fn name(&self) -> &PoolName {
        &self.name
    }

    pub fn server_with_key(&self, key: u64) -> Option<&ServerId> {
        self.seats.iter().find(|seat| seat.backend.key() == key).map(|seat| seat.backend.id())
    }

    pub(crate) fn tally(&self) -> &Tally {
        &self.commons.tally
    }

    pub fn forwarding(&self) -> &Forwarding {
        &self.forwarding
    }

    /// The part of a request that the strategy wants as a [`Wish::key`].
    pub fn key_source(&self) -> Option<&KeySource> {
        self.healthy_tiers().chain(&self.last_resorts).next()?.picker.key_source()
    }

    fn healthy_tiers(&self) -> impl Iterator<Item = &Tier> {
        self.primaries.iter().chain(&self.backups)
    }

    fn seats_in<'a>(&'a self, tier: &'a Tier) -> impl Iterator<Item = &'a Seat> {
        tier.seats.iter().map(|&index| &self.seats[index])
    }

    /// The seats that a strategy can offer.
    fn offered(&self) -> impl Iterator<Item = &Seat> {
        self.healthy_tiers().flat_map(|tier| self.seats_in(tier))
    }

    /// The servers that are healthy and have a weight.
    pub(crate) fn serving(&self) -> impl Iterator<Item = &Arc<Backend>> {
        self.offered().map(|seat| &seat.backend).filter(|backend| backend.is_usable())
    }

    pub(crate) fn has_usable_server(&self) -> bool {
        self.serving().next().is_some()
    }

    /// Counts a request towards the retry budget.
    pub fn count_request(&self, now: Instant) {
        self.commons.budget.count_request(self.commons.second(now));
    }

    /// Takes one retry from the budget, if there is one.
    pub fn spend_retry(&self, now: Instant) -> bool {
        self.commons.budget.spend(self.commons.second(now))
    }
}
