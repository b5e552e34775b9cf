//! Hands the database over to a new process during an upgrade, and takes it back if that fails.

use std::fs::File;

use super::Registry;
use crate::{
    model::ServerId,
    registry::{error::RegistryError, state::Addresses},
};

impl Registry {
    /// Saves the pending writes, and then stops writing: changes are rejected, and no lease expires.
    /// Probes and requests go on. Returns the lock for [`crate::store::Store::take_over`].
    pub async fn suspend(&self) -> Result<Option<File>, RegistryError> {
        self.committer.suspend().await
    }

    /// The servers that have asked to leave. SQLite does not store this, so a handover passes it on.
    pub fn leaving(&self) -> Vec<ServerId> {
        let state = self.shared.lock();
        let leaving = state.entries.iter().filter(|(_, entry)| entry.is_leaving);
        leaving.map(|(id, _)| id.clone()).collect()
    }

    /// The addresses of the servers that are out of rotation only because they have timed out.
    pub fn slow_addresses(&self) -> Addresses {
        let state = self.shared.lock();
        let slow = state.entries.values().filter(|entry| entry.backend.is_slow());
        slow.map(|it| (it.record.spec.pool.clone(), it.record.spec.url.clone())).collect()
    }

    /// Takes over another process's [`Self::slow_addresses`], so that a pool with only slow servers
    /// need not wait for their first probes.
    pub fn mark_slow(&self, slow: &Addresses) {
        self.shared.lock().mark_slow(slow);
    }

    /// Starts writing again after a handover has failed.
    ///
    /// With SQLite, whatever the other process wrote is undone, and every lease restarts, because
    /// servers could not renew meanwhile. With PostgreSQL, this node catches up with the database.
    pub async fn resume(&self) -> Result<(), RegistryError> {
        self.committer.resume().await
    }
}
