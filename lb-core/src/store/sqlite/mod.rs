//! An SQLite database in WAL mode, which only this process uses.

mod backup;
mod open;
mod read;
mod write;

use std::{
    fs::File,
    path::{Path, PathBuf},
};

pub use backup::BackupError;
pub(super) use backup::back_up;
use sqlx::{Connection, SqliteConnection};

use super::StoreError;

/// Rows of the table `settings`.
const ROUTES: &str = "routes";
const COOKIE_KEY: &str = "cookie_key";

pub(crate) struct Sqlite {
    connection: SqliteConnection,
    path: PathBuf,
    /// Keeps a second balancer from using the database. The operating system releases it however
    /// the process ends.
    lock: Option<File>,
}

impl Sqlite {
    /// Duplicates the lock's file descriptor. An in-memory database has no lock.
    pub fn copy_lock(&self) -> Result<Option<File>, StoreError> {
        let copy = self.lock.as_ref().map(File::try_clone).transpose();
        copy.map_err(|error| StoreError::unavailable(self.path.display(), error))
    }

    /// Checkpoints the write-ahead log into the database file, and releases the lock.
    pub async fn close(self) -> Result<(), StoreError> {
        self.connection.close().await.map_err(|error| to_store_error(&self.path, &error))
    }
}

fn to_store_error(path: &Path, error: &sqlx::Error) -> StoreError {
    let name = path.display();
    let Some(sqlite) = error.as_database_error() else {
        return match error {
            sqlx::Error::ColumnDecode { .. } => StoreError::damaged(name, error),
            _ => StoreError::unavailable(name, error),
        };
    };
    // SQLite's primary result code is the low byte of the extended one.
    let code = sqlite.code().and_then(|code| code.parse::<u32>().ok()).unwrap_or(0) & 0xff;
    let advice = match code {
        1 | 11 | 26 => return StoreError::damaged(name, sqlite.message()),
        5 | 6 => "close the program that holds it",
        8 | 14 => "check that it and its folder are writable",
        10 | 13 => "check the disk and its free space",
        _ => "check the file",
    };
    StoreError::unavailable(name, format!("{}; {advice}", sqlite.message()))
}

#[cfg(test)]
mod tests;
