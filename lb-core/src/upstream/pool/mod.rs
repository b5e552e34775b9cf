//! One pool in a snapshot.
//!
//! The strategy is built over the servers that were healthy when the snapshot was made, so dead
//! servers add no cost to a pick. Each pick still checks the [`Backend`]'s own state, so a server
//! that has failed since then is skipped at once.

mod affinity;
mod eligibility_filter;
mod given_server;
mod member;
mod selection;

use std::sync::{Arc, OnceLock, atomic::Ordering::SeqCst};

pub use affinity::Affinity;
use affinity::StickySessions;
pub(crate) use member::PoolMember;
use member::Tier;
pub use selection::{PickRequest, Unavailable};
use tokio::time::Instant;

use super::{Backend, CookieSigner, PoolShared, pool_shared::PoolCounters};
use crate::{
    balance::KeySource,
    config::{Forwarding, ForwardingPolicy, PoolSettings},
    model::{PoolName, ServerId, ServerState, StrategyName, Tuning, WhenExhausted},
};

pub struct Pool {
    name: PoolName,
    strategy: StrategyName,
    tuning: Tuning,
    forwarding: Arc<ForwardingPolicy>,
    /// The servers, usable or not, in the order of joining. Most evicted ones are left out.
    members: Vec<PoolMember>,
    primaries: Option<Tier>,
    backups: Option<Tier>,
    /// The primaries and the backups that are or may turn slow. Built when they are first needed.
    slow: OnceLock<[Option<Tier>; 2]>,
    /// Every server that is still probed, healthy or not. Only for `when_exhausted: any`.
    last_resorts: Option<Tier>,
    sessions: Option<StickySessions>,
    pool_shared: Arc<PoolShared>,
}

impl Pool {
    /// Round-robin strategies continue from their position in the pool's previous snapshot.
    pub(crate) fn new(
        name: &PoolName,
        settings: &PoolSettings,
        members: Vec<PoolMember>,
        pool_shared: Arc<PoolShared>,
        signer: &CookieSigner,
    ) -> Arc<Self> {
        let forwarding = pool_shared.forwarding.load_full();
        let mut pool = Self {
            name: name.clone(),
            strategy: settings.strategy.unwrap_or_default(),
            tuning: settings.tuning(),
            sessions: forwarding
                .sticky
                .clone()
                .map(|sticky| StickySessions::new(sticky, signer, name, &members)),
            forwarding,
            members,
            primaries: None,
            backups: None,
            slow: OnceLock::new(),
            last_resorts: None,
            pool_shared,
        };
        let previous = pool.pool_shared.latest();
        let before = |tier: fn(&Self) -> &Option<Tier>| {
            previous.as_deref().and_then(|old| Some((old, tier(old).as_ref()?)))
        };
        let is_healthy = |member: &PoolMember| member.state == ServerState::Healthy;
        pool.primaries = Tier::new(
            &pool,
            |member| is_healthy(member) && !member.backup,
            before(|p| &p.primaries),
        );
        pool.backups =
            Tier::new(&pool, |member| is_healthy(member) && member.backup, before(|p| &p.backups));
        if pool.forwarding.when_exhausted == WhenExhausted::Any {
            let is_last_resort = |member: &PoolMember| member.backend.is_last_resort();
            pool.last_resorts = Tier::new(&pool, is_last_resort, before(|p| &p.last_resorts));
        }
        let pool = Arc::new(pool);
        pool.pool_shared.publish(&pool);
        pool
    }

    pub fn name(&self) -> &PoolName {
        &self.name
    }

    pub fn server_with_key(&self, key: u64) -> Option<&ServerId> {
        self.members
            .iter()
            .find(|member| member.backend.key() == key)
            .map(|member| member.backend.id())
    }

    pub(crate) fn counters(&self) -> &PoolCounters {
        &self.pool_shared.counters
    }

    pub fn forwarding(&self) -> &Forwarding {
        &self.forwarding
    }

    /// The same `Arc` is returned until the pool's settings change.
    pub(crate) fn shared_forwarding(&self) -> &Arc<ForwardingPolicy> {
        &self.forwarding
    }

    /// Which part of a request the strategy needs as [`PickRequest::key`], if any.
    pub fn key_source(&self) -> Option<&KeySource> {
        let mut tiers = self.healthy_tiers().chain(self.slow_tiers()).chain(&self.last_resorts);
        tiers.next()?.picker.key_source()
    }

    /// Empty unless some server is slow now. That is checked only when the iterator is advanced.
    fn slow_tiers(&self) -> impl Iterator<Item = &Tier> {
        let tier = |is_backup| {
            let is_enabled = |state| !matches!(state, ServerState::Draining | ServerState::Evicted);
            Tier::new(self, |member| is_enabled(member.state) && member.backup == is_backup, None)
        };
        let tiers = std::iter::once_with(move || {
            let may_have_any = self.pool_shared.has_seen_timeout.load(SeqCst);
            let has_any = may_have_any && self.members.iter().any(PoolMember::is_slow);
            has_any.then(|| self.slow.get_or_init(|| [false, true].map(tier)))
        });
        tiers.flatten().flatten().flatten()
    }

    fn healthy_tiers(&self) -> impl Iterator<Item = &Tier> {
        self.primaries.iter().chain(&self.backups)
    }

    fn members_in<'a>(&'a self, tier: &'a Tier) -> impl Iterator<Item = &'a PoolMember> {
        tier.indexes.iter().map(|&index| &self.members[index])
    }

    /// The members that a strategy chooses from.
    fn healthy_members(&self) -> impl Iterator<Item = &PoolMember> {
        self.healthy_tiers().flat_map(|tier| self.members_in(tier))
    }

    /// The servers that are healthy and have a weight.
    pub(crate) fn serving(&self) -> impl Iterator<Item = &Arc<Backend>> {
        self.healthy_members().map(|member| &member.backend).filter(|backend| backend.is_usable())
    }

    pub(crate) fn has_usable_server(&self) -> bool {
        self.serving().next().is_some()
    }

    /// Counts a request towards the retry budget.
    pub fn count_request(&self, now: Instant) {
        self.pool_shared.retry_budget.count_request(self.pool_shared.second(now));
    }

    /// Takes one retry from the budget, if there is one.
    pub fn spend_retry(&self, now: Instant) -> bool {
        self.pool_shared.retry_budget.spend(self.pool_shared.second(now))
    }
}
