//! The lock that lets one task at a time use the database.

use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use crate::{
    registry::{error::RegistryError, shared::SharedState},
    store::StoreError,
};

/// It is held from staging a change until the change is applied, so that changes are applied in the
/// order of their commits. Take it before the state's lock, and never while holding that.
pub(super) struct StoreLock<T>(Mutex<Option<T>>);

impl<T> StoreLock<T> {
    pub fn new(database: T) -> Self {
        Self(Mutex::new(Some(database)))
    }

    /// Fails if the database has been closed.
    pub async fn lock(&self) -> Result<MappedMutexGuard<'_, T>, RegistryError> {
        MutexGuard::try_map(self.0.lock().await, Option::as_mut).map_err(|_| RegistryError::Stopped)
    }

    /// Like [`Self::lock`], but also fails during a handover to another process.
    pub async fn lock_for_write(
        &self,
        shared: &SharedState,
    ) -> Result<MappedMutexGuard<'_, T>, RegistryError> {
        let database = self.lock().await?;
        if shared.lock().is_suspended {
            return Err(RegistryError::Suspended);
        }
        Ok(database)
    }

    /// Passes the database to `close`, and holds the lock until that has finished.
    pub async fn close<F>(&self, close: impl FnOnce(T) -> F) -> Result<(), StoreError>
    where
        F: Future<Output = Result<(), StoreError>>,
    {
        let mut slot = self.0.lock().await;
        let Some(database) = slot.take() else { return Ok(()) };
        close(database).await
    }
}
