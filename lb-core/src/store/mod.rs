//! Stores the registry in SQLite or PostgreSQL. No other module holds SQL.

mod archive;
mod cluster;
mod columns;
mod error;
mod postgres;
mod record;
mod sqlite;

use std::{fs::File, path::Path};

pub use archive::{Archive, ArchiveError};
pub use cluster::NodeInfo;
pub(crate) use cluster::{
    ChangeSet, HealthReport, HealthReports, Heartbeat, NodeSummary, Peer, Settings, SharedServer,
};
pub use error::StoreError;
use postgres::Access;
pub use postgres::PostgresConnector;
pub(crate) use postgres::{ChangeListener, Postgres, RECONNECT_DELAY, WriteTransaction};
pub use record::{Contents, CookieKey, Eviction, PoolRecord, QuotaUse, ServerRecord, Write};
pub use sqlite::BackupError;

pub use crate::compat::store::*;
pub(crate) use sqlite::Sqlite;

use crate::config::PostgresUrl;

/// An SQLite database that only this process uses, or a PostgreSQL database that it shares with
/// other nodes.
pub struct Store(Engine);

pub(crate) enum Engine {
    Sqlite(Sqlite),
    Postgres(Box<Postgres>),
}

impl Store {
    /// Opens the SQLite database at `path`, creating or upgrading it as needed.
    pub async fn open(path: &Path) -> Result<Self, StoreError> {
        Self::take_over(path, None).await
    }

    /// Like [`Self::open`], but uses the lock passed on by a process that has stopped writing to
    /// the database.
    pub async fn take_over(path: &Path, held: Option<File>) -> Result<Self, StoreError> {
        Sqlite::open(path, held).await.map(Engine::Sqlite).map(Self)
    }

    /// A store that lasts only as long as the process.
    pub async fn in_memory() -> Result<Self, StoreError> {
        Sqlite::in_memory().await.map(Engine::Sqlite).map(Self)
    }

    /// Connects as a node of a cluster, creating or upgrading the tables as needed.
    pub async fn join(url: &PostgresUrl, node: NodeInfo) -> Result<Self, StoreError> {
        Self::join_with(&PostgresConnector::new(url), node).await
    }

    /// Like [`Self::join`], for a caller that tries again after [a transient
    /// error](PostgresConnector::is_transient). A connector serves one store at a time.
    pub async fn join_with(
        connector: &PostgresConnector,
        node: NodeInfo,
    ) -> Result<Self, StoreError> {
        Ok(Self(Engine::Postgres(Postgres::open(connector, Some(node)).await?.into())))
    }

    /// Fails unless a node or an import has already created the tables. It changes nothing.
    pub async fn check_set_up(url: &PostgresUrl) -> Result<(), StoreError> {
        Postgres::attach(url, Access::Read).await?.close().await
    }

    /// Makes a consistent copy of the SQLite database at `from`, without blocking a writer. The
    /// copy is a single file that only its owner may read. It appears at `to` only when it is
    /// complete.
    pub async fn back_up(from: &Path, to: &Path) -> Result<(), BackupError> {
        sqlite::back_up(from, to).await
    }

    pub async fn load(&mut self) -> Result<Contents, StoreError> {
        match &mut self.0 {
            Engine::Sqlite(database) => database.load().await,
            Engine::Postgres(database) => database.load().await,
        }
    }

    /// Makes all of `writes` durable, or none.
    pub async fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        match &mut self.0 {
            Engine::Sqlite(database) => database.commit(writes).await,
            Engine::Postgres(_) if writes.is_empty() => Ok(()),
            Engine::Postgres(database) => {
                database.begin_write().await?.0.commit(writes).await.map(drop)
            }
        }
    }

    /// The lock on an SQLite file, for [`Self::take_over`] in another process.
    pub fn copy_lock(&self) -> Result<Option<File>, StoreError> {
        match &self.0 {
            Engine::Sqlite(database) => database.copy_lock(),
            Engine::Postgres(_) => Ok(None),
        }
    }

    pub async fn close(self) -> Result<(), StoreError> {
        match self.0 {
            Engine::Sqlite(database) => database.close().await,
            Engine::Postgres(database) => database.close().await,
        }
    }

    /// For the registry, which drives each engine in its own way.
    pub(crate) fn into_engine(self) -> Engine {
        self.0
    }
}

#[cfg(test)]
mod tests;
