//! Lending the database to a process that is to take over.

use std::fs::File;

use super::{Registry, RegistryError, writer};

impl Registry {
    /// Saves what is unsaved, and then writes no more: changes are refused, and no lease lapses.
    /// Probes and requests go on. Returns the lock for [`crate::store::Store::take_over`].
    pub async fn suspend(&self) -> Result<Option<File>, RegistryError> {
        let mut store = self.shared.store.lock().await;
        let store = store.as_mut().ok_or(RegistryError::Stopped)?;
        self.shared.lock().notice_quota_use();
        writer::commit(&self.shared, store, Vec::new()).await?;
        let lock = store.copy_lock()?;
        self.shared.lock().is_suspended = true;
        Ok(lock)
    }

    /// For when no other process has taken over after all. Every lease starts afresh, since its
    /// server had no one to renew it with.
    pub fn resume(&self) {
        self.shared.change(|state, now| {
            if std::mem::take(&mut state.is_suspended) {
                let leased = state.entries.values_mut().filter(|entry| entry.lease_ends.is_some());
                leased.for_each(|entry| entry.renew_lease(now));
            }
        });
    }
}
