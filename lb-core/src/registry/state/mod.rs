//! Everything that the registry holds in memory. No I/O, and the time is always passed in.
//!
//! [`State`] is made of parts that know nothing of it: `catalog`, `entry`, `pools`, `events`,
//! `sweep_index`, `address_claims` and `cluster`. Operations that span several parts are methods of `State`, grouped
//! by what triggers them:
//!
//! | file | trigger |
//! |---|---|
//! | `lifecycle` | a registration, an edit to a server, or a probe result |
//! | `renewal` | a registration that changes nothing stored |
//! | `address_reuse` | a server that claims the address of a failed one |
//! | `settings` | an edit to a pool or to the routes, or a reload |
//! | `room` | a registration that finds the registry full |
//! | `sweep` | the passing of time |
//! | `replication` | a write or a heartbeat of another node |
//!
//! All of them change a server through [`State::update`].

mod address_claims;
mod address_reuse;
mod catalog;
mod cluster;
mod entry;
mod events;
mod lifecycle;
mod members;
mod pools;
mod reconcile;
mod renewal;
mod replication;
mod room;
mod settings;
mod starvation;
mod sweep;
mod sweep_index;

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use address_claims::AddressClaims;
use catalog::Catalog;
pub(super) use cluster::{ClusterState, LocalConfig, config_digest};
use entry::{Entries, Entry, HealthState};
use events::EventLog;
pub(super) use lifecycle::Cause;
pub(super) use pools::PoolState;
use pools::{Pools, Urgency};
pub(super) use reconcile::{Plan, reconcile, removal_write};
use sweep_index::SweepIndex;

use super::{clock::Now, probe_target::ProbeTarget};
use crate::{
    config::{BalancerConfig, RouteTable},
    model::{EventKind, PoolName, PoolView, ServerId, ServerState, ServerUrl, ServerView},
    store::{Contents, CookieKey, Eviction, ServerRecord, StoreError},
    upstream::{AddressPolicy, Backend, CookieSigner, Snapshot},
};

/// A set of servers, each identified by its pool and URL.
pub type Addresses = HashSet<(PoolName, ServerUrl)>;

pub(crate) struct State {
    pub catalog: Catalog,
    pub entries: Entries,
    pub pools: Pools,
    pub events: EventLog,
    /// Servers whose eviction, or recovery from an eviction, is not saved yet. Probes never wait
    /// for the database.
    pub unsaved_evictions: BTreeSet<ServerId>,
    /// Servers that were stored as evicted when this process last read or wrote them.
    pub stored_evictions: HashSet<ServerId>,
    /// Servers that lose their address in the batch that is being written.
    pub staged_evictions: HashSet<ServerId>,
    /// Servers whose quota use is not saved yet.
    pub unsaved_quotas: BTreeSet<ServerId>,
    /// Servers that need probing and that the prober has not been given yet.
    pub awaiting_prober: BTreeSet<ServerId>,
    sweep_index: SweepIndex,
    address_claims: AddressClaims,
    pub address_policy: Arc<AddressPolicy>,
    /// A handover is in progress: another process has the database, and receives the registrations.
    pub is_suspended: bool,
    /// Why the latest write failed, if it did.
    pub store_error: Option<StoreError>,
    /// `None` when standalone.
    pub cluster: Option<ClusterState>,
}

impl State {
    pub fn new(stored: Contents, config: &BalancerConfig, key: &CookieKey, now: Now) -> Self {
        let routes = stored.routes.unwrap_or_else(|| RouteTable::from_file(&config.routes));
        let mut state = Self {
            catalog: Catalog::default(),
            entries: Entries::new(),
            pools: Pools::new(config, routes, CookieSigner::new(key)),
            events: EventLog::new(stored.events, now.wall),
            unsaved_evictions: BTreeSet::new(),
            stored_evictions: HashSet::new(),
            staged_evictions: HashSet::new(),
            unsaved_quotas: BTreeSet::new(),
            awaiting_prober: BTreeSet::new(),
            sweep_index: SweepIndex::default(),
            address_claims: AddressClaims::default(),
            address_policy: AddressPolicy::new(config),
            is_suspended: false,
            store_error: None,
            cluster: None,
        };
        for pool in stored.pools {
            state.pools.edit(pool);
        }
        for (record, eviction) in stored.servers {
            let record = Arc::new(record);
            state.catalog.set(&record.id, Some(record.clone()));
            state.stored_evictions.extend(eviction.is_some().then(|| record.id.clone()));
            state.add(record, eviction, Urgency::Immediate, now);
        }
        for (id, used) in stored.quota_use {
            state.entries.get(&id).inspect(|entry| entry.restore_quota_use(used, now));
        }
        state
    }

    /// `urgency` applies only to a server that gets traffic at once, which happens if health checks
    /// are off.
    fn add(
        &mut self,
        record: Arc<ServerRecord>,
        eviction: Option<Eviction>,
        urgency: Urgency,
        now: Now,
    ) {
        let id = record.id.clone();
        let policy = self.pools.policy_for(&record.spec);
        let health = eviction.map_or_else(|| HealthState::initial(&policy), HealthState::Evicted);
        let urgency =
            if matches!(health, HealthState::Healthy(_)) { urgency } else { Urgency::Debounced };
        let pool_shared = self.pools.join(&record, urgency);
        let backend = Backend::new(
            id.clone(),
            record.spec.url.clone(),
            pool_shared,
            self.address_policy.clone(),
        );
        self.address_claims.add(&record.spec.url);
        self.entries.insert(id.clone(), Entry::new(record, policy, backend, health, now));
        let revision = self.revision();
        self.update(&id, now, |entry| entry.revision = revision);
    }

    pub fn remove(&mut self, id: &ServerId, reason: &str, now: Now) {
        let Some(entry) = self.entries.remove(id) else { return };
        let urgency =
            if entry.eviction().is_some() { Urgency::Debounced } else { Urgency::Immediate };
        self.pools.leave(&entry.record, urgency);
        self.address_claims.remove(&entry.record.spec.url, id);
        self.stored_evictions.remove(id);
        self.unsaved_evictions.remove(id);
        self.sweep_index.forget(id);
        self.awaiting_prober.remove(id);
        let kind = EventKind::Removed { server: id.clone(), reason: reason.to_owned() };
        self.events.record(now.wall, &entry.record.spec.pool, kind);
    }

    /// Changes a server, and then updates everything that depends on its state: whether it gets
    /// traffic, whether it is probed, what must be saved, and the event log.
    pub fn update(&mut self, id: &ServerId, now: Now, change: impl FnOnce(&mut Entry)) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        let (from, old_eviction) = (entry.state(), entry.eviction().cloned());
        change(entry);
        self.sweep_index.note(entry);
        self.address_claims.note(entry);
        self.pools.set_evicted(&entry.record, entry.eviction().is_some());
        entry.backend.set_source(entry.record.source);
        let to = entry.state();

        // UDP flows end unless their server is usable or draining. So a server that is enabled
        // again keeps its draining flag while it is pending.
        let is_draining = to == ServerState::Draining;
        entry.backend.set_enabled(!is_draining && to != ServerState::Evicted);
        if to == ServerState::Healthy {
            entry.backend.enter_rotation(now.instant);
        }
        if to != ServerState::Pending {
            entry.backend.set_draining(is_draining);
        }
        if to != ServerState::Healthy {
            entry.backend.leave_rotation(entry.needs_probes());
        }
        entry.reported_drained &= is_draining;
        if !entry.needs_probes() {
            entry.stop_probing();
            self.awaiting_prober.remove(id);
        } else if entry.probe_target.is_none() {
            self.awaiting_prober.insert(id.clone());
        }
        if entry.eviction() != old_eviction.as_ref() {
            self.unsaved_evictions.insert(id.clone());
        }
        if to != from {
            self.pools.mark_stale(&entry.record.spec.pool, Urgency::Debounced);
            entry.since = now.wall;
            let reason = entry.reason().to_owned();
            let kind = EventKind::StateChanged { server: id.clone(), from, to, reason };
            self.events.record(now.wall, &entry.record.spec.pool, kind);
        }
    }

    pub fn take_probe_targets(&mut self) -> Vec<ProbeTarget> {
        let ids = std::mem::take(&mut self.awaiting_prober);
        ids.iter().filter_map(|id| self.entries.get_mut(id).map(Entry::start_probing)).collect()
    }

    /// Builds a new snapshot if a pool's servers or settings have changed since the last one.
    pub fn snapshot(&mut self, now: Now) -> Option<Snapshot> {
        self.pools.snapshot(now.instant, |id| self.entries.get(id).map(Entry::member))
    }

    pub fn server(&self, id: &ServerId, now: Now) -> Option<ServerView> {
        let entry = self.entries.get(id)?;
        let busy_nodes = self.cluster.as_ref().map(|cluster| cluster.busy_nodes(entry));
        Some(ServerView { busy_nodes: busy_nodes.unwrap_or_default(), ..entry.view(now) })
    }

    /// The addresses of the servers that are in `state`.
    pub fn addresses(&self, state: ServerState) -> Addresses {
        let specs =
            self.entries.values().filter(|it| it.state() == state).map(|it| &it.record.spec);
        specs.map(|spec| (spec.pool.clone(), spec.url.clone())).collect()
    }

    pub fn servers(&self, now: Now) -> Vec<ServerView> {
        self.pools.members().filter_map(|id| self.server(id, now)).collect()
    }

    pub fn pool_view(&self, pool: &PoolState) -> PoolView {
        let state = |id: &ServerId| self.entries.get(id).map(Entry::state);
        self.pools.view(pool, |id| state(id) == Some(ServerState::Healthy))
    }
}
