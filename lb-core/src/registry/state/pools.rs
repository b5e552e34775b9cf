//! The pools, their settings, the routes to them, and their latest snapshots.
//!
//! A pool exists while it is `default`, is in the config file, has a server, has an edit, or was
//! created through the API.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use tokio::time::Instant;

use super::{members::Members, starvation::Starvation};
use crate::{
    config::{BalancerConfig, PoolSettings, Route, RouteTable},
    model::{
        HealthPolicy, HealthSettings, PoolName, PoolView, ServerId, ServerSpec, WhenExhausted,
    },
    store::{PoolRecord, ServerRecord},
    upstream::{CompiledRoute, CookieSigner, Pool, PoolMember, PoolShared, Snapshot},
    upstream::{rebuild_delay, stall_clock::StallClock},
};

#[derive(Default)]
pub(crate) struct PoolState {
    /// The settings in the config file. It is `None` unless the pool is in the file or is
    /// `default`.
    pub file: Option<PoolSettings>,
    pub record: PoolRecord,
    /// The effective settings: the file's, with the edits applied.
    pub settings: PoolSettings,
    pub pool_shared: Arc<PoolShared>,
    pub members: Members,
    starvation: Starvation,
    snapshot: Option<Arc<Pool>>,
    debounce_until: Option<Instant>,
}

pub(crate) struct Pools {
    pools: BTreeMap<PoolName, PoolState>,
    routes: RouteTable,
    compiled_routes: Vec<Arc<CompiledRoute>>,
    routes_changed: bool,
    /// The pools that a TCP or UDP stream leads to.
    streamed: BTreeSet<PoolName>,
    signer: CookieSigner,
    pub stall_clock: Arc<StallClock>,
    /// The pools that have changed since their last snapshot.
    stale: BTreeMap<PoolName, Urgency>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    /// The snapshot rebuild can wait, because no request goes to a wrong server in the meantime.
    Debounced,
    Immediate,
}

impl Pools {
    pub fn new(config: &BalancerConfig, routes: RouteTable, signer: CookieSigner) -> Self {
        let (pools, table, compiled_routes, streamed, stale) = Default::default();
        let mut pools = Self {
            pools,
            routes: table,
            compiled_routes,
            routes_changed: false,
            streamed,
            signer,
            stall_clock: Arc::default(),
            stale,
        };
        pools.set_routes(routes);
        pools.set_files(config);
        pools
    }

    /// Takes each pool's settings from the config file, and keeps the edits on top of them. Returns
    /// the pools whose settings in the file have changed.
    pub fn set_files(&mut self, config: &BalancerConfig) -> Vec<PoolName> {
        let names = self.pools.keys().chain(config.pools.keys()).cloned();
        let mut changed: BTreeSet<_> = names.chain([PoolName::default()]).collect();
        changed.retain(|name| {
            let file = match config.pool_settings(name) {
                Some(file) => Some(PoolSettings { servers: vec![], ..file }),
                None => name.is_default().then(PoolSettings::default),
            };
            let differs = self.get(name).and_then(|pool| pool.file.as_ref()) != file.as_ref();
            if differs {
                let pool = self.mark_stale(name, Urgency::Immediate);
                pool.file = file;
                let record = pool.record.clone();
                self.edit(record);
            }
            differs
        });
        for (name, pool) in &self.pools {
            pool.pool_shared.tls.store(config.keyring.pools.get(name).cloned());
        }
        self.streamed = config.streams.iter().map(|stream| stream.pool.clone()).collect();
        changed.into_iter().collect()
    }

    pub fn signer(&self) -> &CookieSigner {
        &self.signer
    }

    pub fn get(&self, name: &PoolName) -> Option<&PoolState> {
        self.pools.get(name)
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &PoolState> {
        self.pools.values()
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut PoolState> {
        self.pools.values_mut()
    }

    /// The records of the pools that have an edit or were created through the API.
    pub fn records(&self) -> impl Iterator<Item = &PoolRecord> {
        self.all().map(|pool| &pool.record).filter(|record| !record.is_blank())
    }

    /// Marks a pool for a new snapshot, and creates the pool if it does not exist.
    pub fn mark_stale(&mut self, name: &PoolName, urgency: Urgency) -> &mut PoolState {
        let marked = self.stale.entry(name.clone()).or_insert(urgency);
        *marked = urgency.max(*marked);
        let pool = self.pools.entry(name.clone()).or_insert_with(|| PoolState {
            pool_shared: Arc::new(PoolShared::new(self.stall_clock.clone())),
            ..PoolState::default()
        });
        pool.record.name = name.clone();
        pool
    }

    /// Adds a server to its pool. Returns the state that the pool's servers share.
    pub fn join(&mut self, record: &ServerRecord, urgency: Urgency) -> Arc<PoolShared> {
        let pool = self.mark_stale(&record.spec.pool, urgency);
        pool.members.insert(record);
        pool.pool_shared.clone()
    }

    pub fn leave(&mut self, record: &ServerRecord, urgency: Urgency) {
        self.mark_stale(&record.spec.pool, urgency).members.remove(record);
    }

    pub fn set_evicted(&mut self, record: &ServerRecord, is_evicted: bool) {
        if let Some(pool) = self.pools.get_mut(&record.spec.pool) {
            pool.members.set_evicted(record, is_evicted);
        }
    }

    pub fn policy_for(&self, spec: &ServerSpec) -> HealthPolicy {
        match self.pools.get(&spec.pool) {
            Some(pool) => HealthPolicy::of(spec, &pool.settings.health),
            None => HealthPolicy::of(spec, &HealthSettings::default()),
        }
    }

    /// Applies a pool's edits, and returns the record that they replace.
    pub fn edit(&mut self, record: PoolRecord) -> PoolRecord {
        let name = &record.name;
        let pool = self.mark_stale(name, Urgency::Immediate);
        let skipped;
        (pool.settings, skipped) = record.edits.apply_to(&pool.file.clone().unwrap_or_default());
        for error in skipped {
            tracing::warn!("pool {name} runs without a stored edit, which is kept: {error}");
        }
        pool.pool_shared.forwarding.store(Arc::new(pool.settings.forwarding(name)));
        std::mem::replace(&mut pool.record, record)
    }

    pub fn routes(&self) -> &RouteTable {
        &self.routes
    }

    pub fn set_routes(&mut self, routes: RouteTable) {
        let old: HashMap<_, _> =
            self.compiled_routes.iter().map(|compiled| (&compiled.route.id, compiled)).collect();
        let compiled = |route: &Route| match old.get(&route.id) {
            Some(&compiled) if compiled.route == *route => compiled.clone(),
            _ => CompiledRoute::new(route),
        };
        self.compiled_routes = routes.routes().iter().map(compiled).collect();
        (self.routes, self.routes_changed) = (routes, true);
    }

    /// Every server's id, by pool and then in the order of joining.
    pub fn members(&self) -> impl Iterator<Item = &ServerId> {
        self.pools.values().flat_map(PoolState::members)
    }

    pub fn view(&self, pool: &PoolState, is_healthy: impl Fn(&ServerId) -> bool) -> PoolView {
        PoolView {
            name: pool.record.name.clone(),
            strategy: pool.settings.strategy.unwrap_or_default().to_string(),
            tuning: pool.settings.tuning(),
            when_exhausted: pool.settings.when_exhausted.unwrap_or_default(),
            servers: pool.members.count(),
            healthy: pool.members().filter(|id| is_healthy(id)).count(),
            routed: Route::any_reaches(self.routes.routes(), &pool.record.name)
                || self.streamed.contains(&pool.record.name),
            edited: pool.record.edits.paths(),
        }
    }

    /// The earliest time at which a debounced pool is due for a new snapshot.
    pub fn next_rebuild(&self) -> Option<Instant> {
        self.stale.keys().filter_map(|name| self.pools.get(name)?.debounce_until).min()
    }

    /// Builds a new snapshot if one is due. Unchanged pools are shared with the previous snapshot.
    pub fn snapshot(
        &mut self,
        now: Instant,
        member: impl Fn(&ServerId) -> Option<PoolMember>,
    ) -> Option<Snapshot> {
        let is_due = |name: &PoolName, urgency: &mut Urgency| {
            *urgency == Urgency::Immediate
                || !self.pools.get(name).is_some_and(|pool| pool.is_debounced(now))
        };
        let due: Vec<_> = self.stale.extract_if(.., is_due).map(|(name, _)| name).collect();
        if !std::mem::take(&mut self.routes_changed) && due.is_empty() {
            return None;
        }
        for name in due {
            let Some(pool) = self.pools.get_mut(&name) else { continue };
            if pool.file.is_none() && pool.members.count() == 0 && pool.record.is_blank() {
                self.pools.remove(&name);
                continue;
            }
            let uses_evicted = pool.settings.when_exhausted == Some(WhenExhausted::Any);
            let ids = pool.members.for_snapshot(uses_evicted);
            let (size, pool_shared) = (ids.len(), pool.pool_shared.clone());
            let members = ids.into_iter().filter_map(&member).collect();
            pool.snapshot =
                Some(Pool::new(&name, &pool.settings, members, pool_shared, &self.signer));
            pool.debounce_until = rebuild_delay(size).map(|rest| now + rest);
        }
        let pools = self.pools.iter();
        let pools = pools.filter_map(|(name, pool)| Some((name.clone(), pool.snapshot.clone()?)));
        Some(Snapshot::new(self.compiled_routes.clone(), pools.collect()))
    }
}

impl PoolState {
    /// In the order of joining.
    pub fn members(&self) -> impl Iterator<Item = &ServerId> {
        self.members.ids()
    }

    pub fn due_for_extra_probe(&mut self, now: Instant) -> Vec<ServerId> {
        self.starvation.next_round(self.pool_shared.take_starved(), &self.members, now)
    }

    pub fn has_usable_server(&self) -> bool {
        self.snapshot.as_ref().is_some_and(|pool| pool.has_usable_server())
    }

    fn is_debounced(&self, now: Instant) -> bool {
        self.debounce_until.is_some_and(|until| now < until) && self.has_usable_server()
    }
}
