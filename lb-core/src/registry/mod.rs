//! The one writer of pool state: it persists a change, publishes a snapshot and emits an event.
//!
//! What a caller asks for is on disk before it takes effect or is acknowledged. What probes find
//! takes effect at once and is saved afterwards, so a stuck database never keeps a dead server in
//! rotation. Proxy workers see only [`Snapshot`]s and never take the registry's lock.
//!
//! With PostgreSQL each node has a registry of its own, and `cluster` keeps them alike.

mod commands;
mod commit;
mod error;
mod handle;
mod probe_target;
mod state;
mod tasks;

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::SystemTime,
};

use arc_swap::ArcSwap;
use commands::batch::{Command, Outcome, Responder};
pub use commands::settings::PoolChange;
use commit::{cluster, standalone as writer};
pub use error::RegistryError;
pub use handle::reload::Addresses;
pub use handle::views::PoolTotals;
pub use probe_target::{HealthStatus, ProbeTarget, Report};
use state::{State, reconcile};
use tasks as timers;
use tokio::{
    sync::{Notify, mpsc, oneshot, watch as latest},
    time::Instant,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use crate::compat::registry::*;
use crate::{
    config::{Config, Route, RouteChange},
    model::{
        EventKind, PoolName, Registration, ServerId, ServerPatch, ServerView, Source, Timestamp,
    },
    store::{Store, StoreError, Write},
    upstream,
};

/// Callers past this many wait their turn before they are queued.
const MAX_QUEUED_COMMANDS: usize = 1024;

/// A cheap handle on the registry.
#[derive(Clone)]
pub struct Registry {
    shared: Arc<Shared>,
    commands: mpsc::Sender<(Command, Responder)>,
    tasks: TaskTracker,
}

/// The answer to a registration.
#[derive(Clone, Debug)]
pub struct Registered {
    pub server: ServerView,
    /// False if the server was known.
    pub created: bool,
}

impl Registry {
    /// Loads the store, brings it in line with `config`, and starts the background tasks.
    pub async fn start(mut store: Store, config: &Config) -> Result<Self, StoreError> {
        let listener = store.shared().map(|database| database.listener());
        let state = match store.shared() {
            Some(database) => cluster::join(database, config).await?,
            None => load_alone(&mut store, config).await?,
        };
        let shared = Arc::new(Shared {
            state: Mutex::new(state),
            store: Some(store).into(),
            snapshot: Arc::default(),
            latest_event: latest::Sender::new(0),
            targets: Notify::new(),
            pending_writes: Notify::new(),
            deferred_rebuild: Notify::new(),
            stop: CancellationToken::new(),
        });
        shared.change(|_, _| {});
        let (commands, queue) = mpsc::channel(MAX_QUEUED_COMMANDS);
        let tasks = TaskTracker::new();
        tasks.spawn(writer::write(shared.clone(), queue));
        tasks.spawn(timers::sweep(shared.clone()));
        tasks.spawn(timers::publish_deferred(shared.clone()));
        if let Some(listener) = listener {
            tasks.spawn(cluster::follow(shared.clone(), listener));
        }
        tasks.close();
        Ok(Self { shared, commands, tasks })
    }

    /// Saves what is unsaved, closes the database, and ends the prober.
    pub async fn stop(&self) {
        self.shared.stop.cancel();
        self.tasks.wait().await;
    }

    pub async fn register(&self, registration: Registration) -> Result<Registered, RegistryError> {
        self.register_by(Command::Register, registration).await
    }

    /// Like [`Self::register`], for a caller who may not take an id from another pool.
    pub async fn register_in_place(
        &self,
        registration: Registration,
    ) -> Result<Registered, RegistryError> {
        self.register_by(Command::RegisterInPlace, registration).await
    }

    async fn register_by(
        &self,
        command: fn(Box<Registration>) -> Command,
        registration: Registration,
    ) -> Result<Registered, RegistryError> {
        if let Some(address) = registration.spec.url.socket_addr() {
            self.address_policy().check(address, Source::Registered)?;
        }
        // So that leases live on while the database is busy. A shared one has to be asked.
        let renew = |state: &mut State, now| {
            let known = state.unchanged_by(&registration).filter(|_| state.cluster.is_none())?;
            state.renew(&known.id, now)
        };
        if let Some(server) = self.shared.change(renew) {
            return Ok(Registered { server, created: false });
        }
        let outcome = self.submit(command(Box::new(registration))).await?;
        Ok(Registered {
            server: outcome.server.ok_or(RegistryError::Stopped)?,
            created: outcome.created,
        })
    }

    /// Sends a server nothing new, until it registers again or is enabled. It is written only for
    /// other nodes to read.
    pub async fn begin_leaving(&self, id: &ServerId) -> Result<ServerView, RegistryError> {
        let server = match self.is_shared() {
            true => self.submit(Command::Leave(id.clone())).await?.server,
            false => self.shared.change(|state, now| state.begin_leaving(id, now)),
        };
        server.ok_or_else(|| RegistryError::NoSuchServer(id.clone()))
    }

    /// Records something that has happened to the balancer as a whole.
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

    /// Says whether the pool is new.
    pub async fn edit_pool(
        &self,
        name: &PoolName,
        change: PoolChange,
    ) -> Result<bool, RegistryError> {
        self.submit(Command::Pool(name.clone(), change)).await.map(|outcome| outcome.created)
    }

    /// Returns the route that was added or replaced, if one was, and whether it is new.
    pub async fn edit_routes(
        &self,
        change: RouteChange,
    ) -> Result<Option<(Route, bool)>, RegistryError> {
        let outcome = self.submit(Command::Routes(change)).await?;
        Ok(outcome.route.map(|route| (route, outcome.created)))
    }

    async fn submit(&self, command: Command) -> Result<Outcome, RegistryError> {
        let (responder, respond) = oneshot::channel();
        self.commands.send((command, responder)).await.map_err(|_| RegistryError::Stopped)?;
        respond.await.map_err(|_| RegistryError::Stopped)?
    }

    /// Follows the `seq` of the latest event.
    pub fn subscribe(&self) -> latest::Receiver<u64> {
        self.shared.latest_event.subscribe()
    }

    pub fn snapshots(&self) -> Arc<ArcSwap<upstream::Snapshot>> {
        self.shared.snapshot.clone()
    }

    /// Waits for servers that need probing. `None` means that the registry has stopped.
    pub async fn next_probe_targets(&self) -> Option<Vec<ProbeTarget>> {
        self.shared.stop.run_until_cancelled(self.shared.targets.notified()).await?;
        Some(self.shared.lock().take_probe_targets())
    }

    pub fn report_probe(&self, target: &ProbeTarget, report: Report) {
        self.shared.change(|state, now| state.report_probe(target, report, now));
    }
}

async fn load_alone(store: &mut Store, config: &Config) -> Result<State, StoreError> {
    let stored = store.load().await?;
    let mut plan = reconcile::reconcile(&stored, config, Now::read().wall);
    let key = plan.ensure_cookie_key(&stored);
    store.commit(&plan.writes).await?;
    for write in &plan.writes {
        if let Write::DeleteServer(id) = write {
            tracing::warn!("{id} is gone, with its edits: it is no longer in the file or flags");
        }
    }
    Ok(State::new(store.load().await?, config, &key, Now::read()))
}

struct Shared {
    state: Mutex<State>,
    /// Held from staging a change until it is in effect. `None` once it is closed.
    store: tokio::sync::Mutex<Option<Store>>,
    snapshot: Arc<ArcSwap<upstream::Snapshot>>,
    latest_event: latest::Sender<u64>,
    targets: Notify,
    pending_writes: Notify,
    /// A pool has changed, and its snapshot is not due yet.
    deferred_rebuild: Notify,
    stop: CancellationToken,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the state, and tells workers, prober and subscribers before anyone can read it.
    fn change<T>(&self, change: impl FnOnce(&mut State, Now) -> T) -> T {
        let mut state = self.lock();
        let now = Now::read();
        let result = change(&mut state, now);
        if let Some(snapshot) = state.snapshot(now) {
            self.snapshot.store(Arc::new(snapshot));
        }
        if state.pools.next_rebuild().is_some() {
            self.deferred_rebuild.notify_one();
        }
        if !state.awaiting_prober.is_empty() {
            self.targets.notify_one();
        }
        let seq = state.events.latest();
        self.latest_event.send_if_modified(|seen| std::mem::replace(seen, seq) != seq);
        result
    }
}

/// Leases run on the monotonic clock, so setting the wall clock lapses none.
#[derive(Clone, Copy)]
struct Now {
    wall: Timestamp,
    instant: Instant,
}

impl Now {
    fn read() -> Self {
        Self { wall: SystemTime::now().into(), instant: Instant::now() }
    }
}

#[cfg(test)]
mod tests;
