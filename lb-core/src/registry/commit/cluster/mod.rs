//! Commits to a PostgreSQL database that several nodes share.
//!
//! Memory may be behind the database, so a node applies the other nodes' changes before it decides
//! anything.

mod config;
mod sync;
mod transaction;

use std::sync::Arc;

use super::store_lock::StoreLock;
use crate::{
    config::BalancerConfig,
    registry::{
        clock::Now,
        commands::{Commands, reject},
        error::RegistryError,
        shared::SharedState,
        state::{Addresses, State},
    },
    store::{ChangeListener, Postgres, StoreError},
    upstream::Backend,
};

pub(crate) struct Cluster {
    pub shared: Arc<SharedState>,
    database: StoreLock<Postgres>,
    listener: ChangeListener,
}

impl Cluster {
    pub async fn start(
        mut database: Postgres,
        config: &BalancerConfig,
    ) -> Result<Self, StoreError> {
        let listener = database.listener();
        let state = config::join(&mut database, config).await?;
        Ok(Self { shared: SharedState::new(state), database: StoreLock::new(database), listener })
    }

    pub async fn commit(&self, commands: Commands) -> Result<(), RegistryError> {
        match self.database.lock_for_write(&self.shared).await {
            Ok(mut database) => transaction::commit(&self.shared, &mut database, commands).await,
            Err(error) => Err(reject(commands, error)),
        }
    }

    /// Expires no lease, because a cluster's leases run on the database's clock.
    pub fn sweep(state: &mut State, now: Now) -> bool {
        state.tick(now);
        state.probe_starved_pools(now);
        state.emit_traffic_events(now);
        // While the database is failing, the heartbeats retry it often enough.
        state.store_error.is_none() && state.needs_commit(now)
    }

    pub async fn sync(&self) {
        sync::run(&self.shared, &self.database, &self.listener).await;
    }

    pub async fn reload(
        &self,
        config: &BalancerConfig,
        passed: &Addresses,
    ) -> Result<Vec<Arc<Backend>>, RegistryError> {
        let mut database = self.database.lock_for_write(&self.shared).await?;
        let writes = config::apply_config(&self.shared, &mut database, config).await?;
        Ok(self.shared.change(|state, now| state.reload(config, writes, passed, now)))
    }

    pub async fn suspend(&self) -> Result<(), RegistryError> {
        let mut database = self.database.lock_for_write(&self.shared).await?;
        self.shared.lock().mark_quotas_unsaved();
        transaction::commit(&self.shared, &mut database, Vec::new()).await?;
        self.shared.lock().is_suspended = true;
        Ok(())
    }

    /// The other nodes have gone on writing, so this node catches up and undoes nothing.
    pub async fn resume(&self) -> Result<(), RegistryError> {
        let mut database = self.database.lock().await?;
        database.reclaim_name();
        self.shared.lock().is_suspended = false;
        Ok(sync::exchange_heartbeats(&self.shared, &mut database).await?)
    }

    pub async fn close(&self) -> Result<(), StoreError> {
        self.database.close(Postgres::close).await
    }
}
