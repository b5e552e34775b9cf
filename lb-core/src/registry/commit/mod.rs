//! Writes changes to the database and then applies them, either standalone or in a cluster.
//!
//! [`Committer::start`] chooses between the two, once. The rest of the registry calls the same
//! methods in both cases.

mod cluster;
mod standalone;
mod store_lock;

use std::{fs::File, sync::Arc};

pub(super) use cluster::Cluster;
pub(super) use standalone::Standalone;

use super::{
    clock::Now,
    commands::{Command, Commands, Outcome},
    error::RegistryError,
    shared::SharedState,
    state::{Addresses, State},
};
use crate::{
    config::BalancerConfig,
    store::{Engine, Store, StoreError},
    upstream::Backend,
};

pub(crate) enum Committer {
    /// This process is the only writer of an SQLite database.
    Standalone(Standalone),
    /// Several nodes write to one PostgreSQL database.
    Cluster(Box<Cluster>),
}

impl Committer {
    /// Reconciles the database with `config`, and loads the state from it.
    pub async fn start(store: Store, config: &BalancerConfig) -> Result<Self, StoreError> {
        Ok(match store.into_engine() {
            Engine::Sqlite(database) => {
                Self::Standalone(Standalone::start(database, config).await?)
            }
            Engine::Postgres(database) => {
                Self::Cluster(Cluster::start(*database, config).await?.into())
            }
        })
    }

    pub fn shared(&self) -> &Arc<SharedState> {
        match self {
            Self::Standalone(standalone) => &standalone.shared,
            Self::Cluster(cluster) => &cluster.shared,
        }
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self, Self::Cluster(_))
    }

    /// Carries out `command` at once if it needs no database. Otherwise it returns `None`, and the
    /// command has to be queued for [`Self::commit`].
    pub fn try_in_memory(&self, command: &Command) -> Option<Outcome> {
        match self {
            Self::Standalone(standalone) => standalone.try_in_memory(command),
            // Leases are in the database, and the other nodes must learn that a server is leaving.
            Self::Cluster(_) => None,
        }
    }

    /// Writes `commands` and the registry's pending writes, applies them, and responds to the callers.
    pub async fn commit(&self, commands: Commands) -> Result<(), RegistryError> {
        match self {
            Self::Standalone(standalone) => standalone.commit(commands).await,
            Self::Cluster(cluster) => cluster.commit(commands).await,
        }
    }

    /// Runs the periodic checks. Returns whether the writer should be woken.
    pub fn sweep(&self, state: &mut State, now: Now) -> bool {
        match self {
            Self::Standalone(_) => Standalone::sweep(state, now),
            Self::Cluster(_) => Cluster::sweep(state, now),
        }
    }

    /// Exchanges changes and heartbeats with the other nodes, if any, until the registry stops.
    pub async fn sync(&self) {
        match self {
            Self::Standalone(_) => {}
            Self::Cluster(cluster) => cluster.sync().await,
        }
    }

    /// Saves and applies a new config. Returns the backends that [`State::reload`] left lingering.
    pub async fn reload(
        &self,
        config: &BalancerConfig,
        passed: &Addresses,
    ) -> Result<Vec<Arc<Backend>>, RegistryError> {
        match self {
            Self::Standalone(standalone) => standalone.reload(config, passed).await,
            Self::Cluster(cluster) => cluster.reload(config, passed).await,
        }
    }

    /// Saves the pending writes and stops writing. Returns the database's lock file, if it has one.
    pub async fn suspend(&self) -> Result<Option<File>, RegistryError> {
        match self {
            Self::Standalone(standalone) => standalone.suspend().await,
            Self::Cluster(cluster) => cluster.suspend().await.map(|()| None),
        }
    }

    /// Starts writing again after [`Self::suspend`].
    pub async fn resume(&self) -> Result<(), RegistryError> {
        match self {
            Self::Standalone(standalone) => standalone.resume().await,
            Self::Cluster(cluster) => cluster.resume().await,
        }
    }

    /// Closes the database. Later calls that need it fail with [`RegistryError::Stopped`].
    pub async fn close(&self) -> Result<(), StoreError> {
        match self {
            Self::Standalone(standalone) => standalone.close().await,
            Self::Cluster(cluster) => cluster.close().await,
        }
    }
}
