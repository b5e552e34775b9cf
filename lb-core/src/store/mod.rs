//! The registry on disk. No other module holds SQL.

mod backup;
mod error;
mod open;
mod read;
mod record;
mod write;

use std::{fs::File, path::PathBuf};

pub use backup::BackupError;
pub use error::StoreError;
pub use record::{Contents, CookieKey, Eviction, PoolRecord, QuotaUse, ServerRecord, Write};
use sqlx::{Connection, SqliteConnection};

/// Rows of the table `settings`.
const ROUTES: &str = "routes";
const COOKIE_KEY: &str = "cookie_key";

/// One SQLite database in WAL mode, held by this process alone.
pub struct Store {
    connection: SqliteConnection,
    path: PathBuf,
    /// Keeps a second balancer off the database. The system releases it however the process ends.
    lock: Option<File>,
}

impl Store {
    /// The lock on the database, for [`Self::take_over`] in another process. One in memory has none.
    pub fn copy_lock(&self) -> Result<Option<File>, StoreError> {
        let copy = self.lock.as_ref().map(File::try_clone).transpose();
        copy.map_err(|error| StoreError::unavailable(&self.path, error))
    }

    /// Folds the write-ahead log into the database file and lets go of it.
    pub async fn close(self) -> Result<(), StoreError> {
        self.connection.close().await.map_err(|error| StoreError::from_sql(&self.path, &error))
    }
}

#[cfg(test)]
mod tests;
