//! [`Registry`], through which the API, the prober and the proxy use the control plane.
//!
//! This file starts the registry and submits changes. The other files add reading, reloading and
//! the handover to a new process.

mod handover;
mod reload;
mod views;

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::task::TaskTracker;
pub use views::PoolTotals;

use super::{
    commands::{Command, Outcome, PoolChange, Responder},
    commit::Committer,
    error::RegistryError,
    probe_target::{ProbeTarget, Report},
    shared::SharedState,
    tasks,
};
use crate::{
    config::{BalancerConfig, Config, Route, RouteChange},
    model::{EventKind, PoolName, Registration, ServerId, ServerPatch, ServerView, Source},
    store::{Store, StoreError},
    upstream::Snapshot,
};

/// When the queue is full, further callers wait.
const MAX_QUEUED_COMMANDS: usize = 1024;

/// A handle on the registry. It is cheap to clone.
#[derive(Clone)]
pub struct Registry {
    shared: Arc<SharedState>,
    committer: Arc<Committer>,
    commands: mpsc::Sender<(Command, Responder)>,
    tasks: TaskTracker,
}

/// The result of a registration.
#[derive(Clone, Debug)]
pub struct Registered {
    pub server: ServerView,
    /// False if the server was already known.
    pub created: bool,
}

impl Registry {
    /// Loads the store, reconciles it with `config`, and starts the background tasks.
    pub async fn start(store: Store, config: &Config) -> Result<Self, StoreError> {
        Self::start_with(store, &config.clone().into()).await
    }

    /// Like [`Self::start`], with the keys that only a [`BalancerConfig`] holds.
    pub async fn start_with(store: Store, config: &BalancerConfig) -> Result<Self, StoreError> {
        let committer = Arc::new(Committer::start(store, config).await?);
        let (commands, queue) = mpsc::channel(MAX_QUEUED_COMMANDS);
        let tasks = tasks::spawn_all(committer.clone(), queue);
        Ok(Self { shared: committer.shared().clone(), committer, commands, tasks })
    }

    /// Saves the pending writes, closes the database, and ends the prober.
    pub async fn stop(&self) {
        self.shared.stop.cancel();
        self.tasks.wait().await;
    }

    pub async fn register(&self, registration: Registration) -> Result<Registered, RegistryError> {
        self.register_by(Command::Register, registration).await
    }

    /// Like [`Self::register`], but fails if the id belongs to a server in another pool.
    pub async fn register_in_place(
        &self,
        registration: Registration,
    ) -> Result<Registered, RegistryError> {
        self.register_by(Command::RegisterInPlace, registration).await
    }

    /// Like [`Self::register`], but changes nothing if the server is known. Of several calls for one
    /// server, exactly one has [`Registered::created`] set.
    pub async fn register_new(
        &self,
        registration: Registration,
    ) -> Result<Registered, RegistryError> {
        self.register_by(Command::RegisterNew, registration).await
    }

    async fn register_by(
        &self,
        command: fn(Box<Registration>) -> Command,
        registration: Registration,
    ) -> Result<Registered, RegistryError> {
        if let Some(address) = registration.spec.url.socket_addr() {
            let policy = self.address_policy();
            policy.check(address, Source::Registered)?;
            if let Some(port) = registration.spec.health.options().port {
                policy.check((address.ip(), port.get()).into(), Source::Registered)?;
            }
        }
        let Outcome { server, created, .. } = self.submit(command(Box::new(registration))).await?;
        Ok(Registered { server: server.ok_or(RegistryError::Stopped)?, created })
    }

    /// Stops new requests to a server until it registers again or is enabled. This is saved only in
    /// a cluster, for the other nodes to read.
    pub async fn begin_leaving(&self, id: &ServerId) -> Result<ServerView, RegistryError> {
        let outcome = self.submit(Command::Leave(id.clone())).await?;
        outcome.server.ok_or_else(|| RegistryError::NoSuchServer(id.clone()))
    }

    /// Records an event that concerns the balancer as a whole.
    pub fn emit_event(&self, kind: EventKind) {
        self.shared.change(|state, now| state.events.record(now.wall, &PoolName::default(), kind));
    }

    pub async fn edit(
        &self,
        id: &ServerId,
        patch: ServerPatch,
    ) -> Result<ServerView, RegistryError> {
        let outcome = self.submit(Command::Edit(id.clone(), patch)).await?;
        outcome.server.ok_or_else(|| RegistryError::NoSuchServer(id.clone()))
    }

    /// Requests in flight to the server still finish.
    pub async fn remove(&self, id: &ServerId) -> Result<(), RegistryError> {
        self.submit(Command::Remove(id.clone())).await.map(drop)
    }

    /// Returns whether the pool is new.
    pub async fn edit_pool(
        &self,
        name: &PoolName,
        change: PoolChange,
    ) -> Result<bool, RegistryError> {
        self.submit(Command::Pool(name.clone(), change)).await.map(|outcome| outcome.created)
    }

    /// If a route was added or replaced, returns that route and whether it is new.
    pub async fn edit_routes(
        &self,
        change: RouteChange,
    ) -> Result<Option<(Route, bool)>, RegistryError> {
        let outcome = self.submit(Command::Routes(change)).await?;
        Ok(outcome.route.map(|route| (route, outcome.created)))
    }

    async fn submit(&self, command: Command) -> Result<Outcome, RegistryError> {
        if let Some(outcome) = self.committer.try_in_memory(&command) {
            return Ok(outcome);
        }
        let (responder, response) = oneshot::channel();
        self.commands.send((command, responder)).await.map_err(|_| RegistryError::Stopped)?;
        response.await.map_err(|_| RegistryError::Stopped)?
    }

    /// Subscribes to the `seq` of the latest event.
    pub fn subscribe(&self) -> watch::Receiver<u64> {
        self.shared.latest_event.subscribe()
    }

    pub fn snapshots(&self) -> Arc<ArcSwap<Snapshot>> {
        self.shared.snapshot.clone()
    }

    /// Waits for servers that need probing. `None` means that the registry has stopped.
    pub async fn next_probe_targets(&self) -> Option<Vec<ProbeTarget>> {
        self.shared.stop.run_until_cancelled(self.shared.new_probe_targets.notified()).await?;
        Some(self.shared.lock().take_probe_targets())
    }

    /// Applies the result of a probe.
    pub fn report_probe(&self, target: &ProbeTarget, report: Report) {
        self.shared.change(|state, now| state.report_probe(target, report, now));
    }
}
