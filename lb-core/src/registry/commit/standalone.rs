//! Commits to an SQLite database. No other process writes to it, so memory is always up to date.

use std::{collections::HashMap, fs::File, sync::Arc};

use super::store_lock::StoreLock;
use crate::{
    config::BalancerConfig,
    registry::{
        clock::Now,
        commands::{Batch, Command, Commands, Outcome, reject, respond},
        error::RegistryError,
        shared::SharedState,
        state::{Addresses, State, reconcile},
    },
    store::{Contents, PoolRecord, Sqlite, StoreError, Write},
    upstream::Backend,
};

pub(crate) struct Standalone {
    pub shared: Arc<SharedState>,
    database: StoreLock<Sqlite>,
}

impl Standalone {
    pub async fn start(mut database: Sqlite, config: &BalancerConfig) -> Result<Self, StoreError> {
        let stored = database.load().await?;
        let mut plan = reconcile(&stored, config, Now::read().wall);
        let key = plan.ensure_cookie_key(&stored);
        database.commit(&plan.writes).await?;
        for write in &plan.writes {
            if let Write::DeleteServer(id) = write {
                tracing::warn!(
                    "{id} is gone, with its edits: it is no longer in the file or flags"
                );
            }
        }
        let state = State::new(database.load().await?, config, &key, Now::read());
        Ok(Self { shared: SharedState::new(state), database: StoreLock::new(database) })
    }

    pub fn try_in_memory(&self, command: &Command) -> Option<Outcome> {
        self.shared.change(|state, now| Self::apply_in_memory(state, command, now))
    }

    pub fn apply_in_memory(state: &mut State, command: &Command, now: Now) -> Option<Outcome> {
        let server = match command {
            // A renewal skips the queue, so that leases do not expire while the database is busy.
            Command::Register(registration) | Command::RegisterInPlace(registration) => {
                Some(state.register_in_memory(registration, now)?)
            }
            // SQLite does not store that a server is leaving.
            Command::Leave(id) => state.begin_leaving(id, now),
            _ => return None,
        };
        Some(Outcome { server, ..Outcome::default() })
    }

    pub async fn commit(&self, commands: Commands) -> Result<(), RegistryError> {
        match self.database.lock_for_write(&self.shared).await {
            Ok(mut database) => self.write(&mut database, commands).await,
            Err(error) => Err(reject(commands, error)),
        }
    }

    async fn write(&self, database: &mut Sqlite, commands: Commands) -> Result<(), RegistryError> {
        let batch = Batch::stage(&mut self.shared.lock(), commands, Now::read());
        let written = database.commit(&batch.writes).await;
        if !batch.writes.is_empty() {
            self.shared.record_store_result(written.as_ref().err());
        }
        respond(self.shared.change(|state, now| match &written {
            Ok(()) => batch.apply(state, now),
            Err(error) => batch.undo(state, error, now),
        }));
        Ok(written?)
    }

    pub fn sweep(state: &mut State, now: Now) -> bool {
        state.tick(now);
        state.expire_leases(now);
        state.probe_starved_pools(now);
        state.emit_traffic_events(now);
        state.needs_commit(now)
    }

    pub async fn reload(
        &self,
        config: &BalancerConfig,
        passed: &Addresses,
    ) -> Result<Vec<Arc<Backend>>, RegistryError> {
        let mut database = self.database.lock_for_write(&self.shared).await?;
        let writes = reload_writes(&self.shared.lock(), config, Now::read());
        database.commit(&writes).await?;
        Ok(self.shared.change(|state, now| state.reload(config, writes, passed, now)))
    }

    pub async fn suspend(&self) -> Result<Option<File>, RegistryError> {
        let mut database = self.database.lock_for_write(&self.shared).await?;
        self.shared.lock().mark_quotas_unsaved();
        self.write(&mut database, Vec::new()).await?;
        let lock = database.copy_lock()?;
        self.shared.lock().is_suspended = true;
        Ok(lock)
    }

    /// Undoes whatever the other process wrote. Every lease restarts, because servers could not
    /// renew their leases during the handover.
    pub async fn resume(&self) -> Result<(), RegistryError> {
        let mut database = self.database.lock().await?;
        let stored = database.load().await;
        let writes = self.shared.change(|state, now| {
            state.is_suspended = false;
            let leased = state.entries.values_mut().filter(|entry| entry.lease_ends.is_some());
            leased.for_each(|entry| entry.renew_lease(now));
            stored.map(|stored| restore_writes(state, stored))
        });
        Ok(database.commit(&writes?).await?)
    }

    pub async fn close(&self) -> Result<(), StoreError> {
        self.database.close(Sqlite::close).await
    }
}

/// The writes that bring the database in line with `config`, worked out from memory.
fn reload_writes(state: &State, config: &BalancerConfig, now: Now) -> Vec<Write> {
    let stored = Contents {
        servers: state.catalog.records().map(|record| ((**record).clone(), None)).collect(),
        pools: state.pools.records().cloned().collect(),
        routes: state.pools.routes().if_edited(),
        ..Contents::default()
    };
    reconcile(&stored, config, now.wall).writes
}

/// The writes that make the database match `state` again.
fn restore_writes(state: &mut State, stored: Contents) -> Vec<Write> {
    let mut found: HashMap<_, _> =
        stored.servers.into_iter().map(|(it, _)| (it.id.clone(), it)).collect();
    let mut writes = Vec::new();
    for record in state.catalog.records() {
        if found.remove(&record.id).as_ref() != Some(record) {
            writes.push(Write::PutServer(record.clone()));
            state.unsaved_evictions.insert(record.id.clone());
            state.unsaved_quotas.insert(record.id.clone());
        }
    }
    writes.extend(found.into_keys().map(Write::DeleteServer));
    // A starting process only removes edits from pools, so there is no extra pool to delete.
    let changed = state.pools.records().filter(|record| !stored.pools.contains(record));
    writes.extend(changed.map(PoolRecord::to_write));
    let routes = Some(state.pools.routes()).filter(|routes| routes.is_edited());
    if routes != stored.routes.as_ref() {
        writes.push(Write::SetRoutes(routes.cloned()));
    }
    writes
}
