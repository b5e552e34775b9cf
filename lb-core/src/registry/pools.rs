//! Which pools exist, how each is set, and its latest snapshot.
//!
//! A pool exists while it is `default`, is in the file, has a server, or holds an edit.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{Pool, RegistryError, Snapshot, commons::Commons, pool::Seat};
use crate::{
    config::{Config, MAX_POOLS, Route},
    model::{HealthPolicy, HealthSettings, PoolName, PoolView, ServerId, ServerSpec, StrategyName},
    store::{PoolRecord, ServerRecord},
};

#[derive(Default)]
struct PoolState {
    declared: bool,
    strategy: Option<StrategyName>,
    edited_strategy: Option<StrategyName>,
    health: HealthSettings,
    commons: Arc<Commons>,
    members: BTreeMap<u64, ServerId>,
    snapshot: Option<Arc<Pool>>,
}

impl PoolState {
    fn strategy(&self) -> StrategyName {
        self.edited_strategy.or(self.strategy).unwrap_or_default()
    }
}

pub(super) struct Pools {
    pools: BTreeMap<PoolName, PoolState>,
    routes: Arc<[Route]>,
    /// Changed since the last snapshot.
    stale: BTreeSet<PoolName>,
}

impl Pools {
    pub fn new(config: &Config) -> Self {
        let mut pools = Self {
            pools: BTreeMap::new(),
            routes: config.routes[..].into(),
            stale: BTreeSet::new(),
        };
        pools.touch(&PoolName::default()).declared = true;
        for (name, declared) in &config.pools {
            let pool = pools.touch(name);
            pool.declared = true;
            pool.strategy = declared.strategy;
            pool.health = declared.health.clone();
            pool.commons = Arc::new(Commons::new(declared.forwarding.clone()));
        }
        pools
    }

    fn touch(&mut self, name: &PoolName) -> &mut PoolState {
        self.stale.insert(name.clone());
        self.pools.entry(name.clone()).or_default()
    }

    /// Returns what the pool's servers have in common.
    pub fn join(&mut self, record: &ServerRecord) -> Arc<Commons> {
        let pool = self.touch(&record.spec.pool);
        pool.members.insert(record.position, record.id.clone());
        pool.commons.clone()
    }

    pub fn leave(&mut self, record: &ServerRecord) {
        self.touch(&record.spec.pool).members.remove(&record.position);
    }

    pub fn policy_for(&self, spec: &ServerSpec) -> HealthPolicy {
        match self.pools.get(&spec.pool) {
            Some(pool) => HealthPolicy::resolve(&spec.health, &pool.health),
            None => HealthPolicy::resolve(&spec.health, &HealthSettings::default()),
        }
    }

    /// The record of an edit to a pool's strategy, where `None` takes the edit back.
    pub fn edited(
        &self,
        name: &PoolName,
        edited_strategy: Option<StrategyName>,
    ) -> Result<PoolRecord, RegistryError> {
        let pool = self.pools.get(name).ok_or_else(|| RegistryError::NoSuchPool(name.clone()))?;
        // Edits keep empty pools alive, so they need a bound of their own.
        let edits = self.pools.values().filter(|pool| pool.edited_strategy.is_some()).count();
        if edits >= MAX_POOLS && pool.edited_strategy.is_none() {
            return Err(RegistryError::TooManyPools);
        }
        Ok(PoolRecord { name: name.clone(), strategy: pool.strategy, edited_strategy })
    }

    /// Applies an edit, and returns the strategy now in force.
    pub fn edit(&mut self, record: &PoolRecord) -> StrategyName {
        let pool = self.touch(&record.name);
        pool.edited_strategy = record.edited_strategy;
        pool.strategy()
    }

    pub fn has_usable_server(&self, name: &PoolName) -> bool {
        let snapshot = self.pools.get(name).and_then(|pool| pool.snapshot.as_ref());
        snapshot.is_some_and(|pool| pool.has_usable_server())
    }

    /// Every server's id, by pool and then in the order of joining.
    pub fn members(&self) -> impl Iterator<Item = &ServerId> {
        self.pools.values().flat_map(|pool| pool.members.values())
    }

    pub fn views(&self, is_healthy: impl Fn(&ServerId) -> bool) -> Vec<PoolView> {
        let view = |(name, pool): (&PoolName, &PoolState)| PoolView {
            name: name.clone(),
            strategy: pool.strategy(),
            servers: pool.members.len(),
            healthy: pool.members.values().filter(|id| is_healthy(id)).count(),
            routed: Route::any_reaches(&self.routes, name),
        };
        self.pools.iter().map(view).collect()
    }

    /// A new snapshot if anything changed. Pools that did not change are shared with the last.
    pub fn snapshot(&mut self, seat: impl Fn(&ServerId) -> Option<Seat>) -> Option<Snapshot> {
        if self.stale.is_empty() {
            return None;
        }
        for name in std::mem::take(&mut self.stale) {
            let Some(pool) = self.pools.get_mut(&name) else { continue };
            if !pool.declared && pool.members.is_empty() && pool.edited_strategy.is_none() {
                self.pools.remove(&name);
                continue;
            }
            let seats = pool.members.values().filter_map(&seat).collect();
            let previous = pool.snapshot.as_deref();
            pool.snapshot = Some(Pool::new(pool.strategy(), seats, pool.commons.clone(), previous));
        }
        let pools = self.pools.iter();
        let pools = pools.filter_map(|(name, pool)| Some((name.clone(), pool.snapshot.clone()?)));
        Some(Snapshot::new(self.routes.clone(), pools.collect()))
    }
}
