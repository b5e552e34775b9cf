//! The methods that only read the registry.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::Registry;
use crate::{
    config::{PoolSettings, RouteTable},
    metrics::HistogramTotals,
    model::{
        ClusterView, Event, NodeVerdict, NodeView, PoolName, PoolView, Registration, SampledPick,
        ServerId, ServerView,
    },
    registry::{
        clock::Now,
        error::RegistryError,
        state::{PoolState, State},
    },
    store::{ServerRecord, StoreError},
    upstream::{AddressPolicy, Backend},
};

/// The totals of the responses that a pool's clients have received.
#[derive(Clone, Debug)]
pub struct PoolTotals {
    pub name: PoolName,
    pub replies: HistogramTotals,
    pub retries: u64,
    pub rate_limited: u64,
}

impl Registry {
    /// Every server, by pool and then in the order of joining.
    pub fn servers(&self) -> Vec<ServerView> {
        self.shared.lock().servers(Now::read())
    }

    pub fn server(&self, id: &ServerId) -> Result<ServerView, RegistryError> {
        let found = self.shared.lock().server(id, Now::read());
        found.ok_or_else(|| RegistryError::NoSuchServer(id.clone()))
    }

    /// The record of the server that `registration` refers to, if the server is known.
    pub fn find_record(&self, registration: &Registration) -> Option<Arc<ServerRecord>> {
        self.shared.lock().catalog.find(registration).cloned()
    }

    /// Each server's counters, at far less cost than [`Self::servers`].
    pub fn backends(&self) -> Vec<Arc<Backend>> {
        self.shared.lock().entries.values().map(|entry| entry.backend.clone()).collect()
    }

    pub fn backend(&self, id: &ServerId) -> Option<Arc<Backend>> {
        self.shared.lock().entries.get(id).map(|entry| entry.backend.clone())
    }

    pub fn pools(&self) -> Vec<PoolView> {
        let state = self.shared.lock();
        state.pools.all().map(|pool| state.pool_view(pool)).collect()
    }

    pub fn pool_totals(&self) -> Vec<PoolTotals> {
        let totals = |pool: &PoolState| PoolTotals {
            name: pool.record.name.clone(),
            replies: pool.pool_shared.counters.replies.totals(),
            retries: pool.pool_shared.counters.retries.load(Relaxed),
            rate_limited: pool.pool_shared.counters.rate_limited.load(Relaxed),
        };
        self.shared.lock().pools.all().map(totals).collect()
    }

    /// A pool, and its effective settings.
    pub fn pool_settings(
        &self,
        name: &PoolName,
    ) -> Result<(PoolView, PoolSettings), RegistryError> {
        self.read_pool(name, |state, pool| (state.pool_view(pool), pool.settings.clone()))
    }

    /// A sample of the pool's recent picks, oldest first.
    pub fn picks(&self, name: &PoolName) -> Result<Vec<SampledPick>, RegistryError> {
        self.read_pool(name, |_, pool| pool.pool_shared.pick_log.recent())
    }

    fn read_pool<T>(
        &self,
        name: &PoolName,
        read: impl FnOnce(&State, &PoolState) -> T,
    ) -> Result<T, RegistryError> {
        let state = self.shared.lock();
        let pool = state.pools.get(name).ok_or_else(|| RegistryError::NoSuchPool(name.clone()))?;
        Ok(read(&state, pool))
    }

    pub fn address_policy(&self) -> Arc<AddressPolicy> {
        self.shared.lock().address_policy.clone()
    }

    /// A secret for `purpose` that lasts as long as the database.
    pub fn secret(&self, purpose: &str) -> [u8; 32] {
        self.shared.lock().pools.signer().derive(purpose)
    }

    /// Why the latest write to the database failed, if it did.
    pub fn store_error(&self) -> Option<StoreError> {
        self.shared.lock().store_error.clone()
    }

    /// For how long, in all, the balancer itself has been stalled, for example by SIGSTOP.
    pub fn stalled_time(&self) -> Duration {
        self.shared.lock().pools.stall_clock.total()
    }

    /// Whether other nodes may share the database.
    pub fn is_shared(&self) -> bool {
        self.committer.is_cluster()
    }

    /// The nodes that share the database, sorted by name.
    pub fn nodes(&self) -> Vec<NodeView> {
        let state = self.shared.lock();
        state.cluster.as_ref().map(|it| it.nodes(state.store_error.is_none())).unwrap_or_default()
    }

    /// The nodes, and the servers whose health they disagree on.
    pub fn cluster(&self) -> ClusterView {
        let state = self.shared.lock();
        state.cluster.as_ref().map(|it| it.view(state.store_error.is_none())).unwrap_or_default()
    }

    /// What the live nodes report on a server.
    pub fn verdicts(&self, id: &ServerId) -> Vec<NodeVerdict> {
        let state = self.shared.lock();
        match (&state.cluster, state.entries.get(id)) {
            (Some(cluster), Some(entry)) if state.store_error.is_none() => cluster.verdicts(entry),
            _ => Vec::new(),
        }
    }

    pub fn routes(&self) -> RouteTable {
        self.shared.lock().pools.routes().clone()
    }

    /// The events after `seq` that are still kept, oldest first.
    pub fn events_after(&self, seq: u64) -> Vec<Event> {
        self.shared.lock().events.after(seq)
    }

    /// Passes the events to `read`, newest first. The registry is not locked while `read` runs.
    pub fn read_events<T>(&self, read: impl FnOnce(&mut dyn Iterator<Item = &Event>) -> T) -> T {
        let events = self.shared.lock().events.shared();
        read(&mut events.iter().rev())
    }

    /// The `seq` of the event that marks this start. Earlier events are from earlier runs.
    pub fn start_event(&self) -> u64 {
        self.shared.lock().events.start
    }
}
