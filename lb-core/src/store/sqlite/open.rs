//! Opens the database. A file that is damaged, is from a newer version or belongs to another
//! program is never written to.

use std::{
    fs::{File, OpenOptions, TryLockError},
    io,
    os::unix::fs::OpenOptionsExt,
    path::Path,
    time::Duration,
};

use sqlx::{
    ConnectOptions, Connection, SqliteConnection,
    migrate::{MigrateError, Migrator},
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};

use super::{Sqlite, StoreError, to_store_error};

pub(super) static MIGRATIONS: Migrator = sqlx::migrate!("./migrations/sqlite");

/// Set by the first migration.
const APPLICATION_ID: i64 = i32::from_be_bytes(*b"STYD") as i64;

impl Sqlite {
    /// `held` is the lock, if another process has passed it on.
    pub async fn open(path: &Path, held: Option<File>) -> Result<Self, StoreError> {
        if create_if_missing(path)? == Found::Contents {
            let reader = read_only(path).await?;
            reader.close().await.map_err(|error| to_store_error(path, &error))?;
        }
        let lock = held.map_or_else(|| lock(path), Ok)?;

        // FULL syncs the log at each commit, so what was acknowledged survives a power cut too.
        let options =
            options(path).journal_mode(SqliteJournalMode::Wal).synchronous(SqliteSynchronous::Full);
        Self::connect(options, path, Some(lock)).await
    }

    pub async fn in_memory() -> Result<Self, StoreError> {
        let options = SqliteConnectOptions::new().in_memory(true).disable_statement_logging();
        Self::connect(options, Path::new(":memory:"), None).await
    }

    async fn connect(
        options: SqliteConnectOptions,
        path: &Path,
        lock: Option<File>,
    ) -> Result<Self, StoreError> {
        let sql_error = |error: sqlx::Error| to_store_error(path, &error);
        let mut connection = options.connect().await.map_err(sql_error)?;
        MIGRATIONS.run_direct(None, &mut connection, false).await.map_err(|error| match error {
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => {
                sql_error(error)
            }
            other => StoreError::damaged(path.display(), other),
        })?;
        Ok(Self { connection, path: path.to_owned(), lock })
    }
}

fn options(path: &Path) -> SqliteConnectOptions {
    let options = SqliteConnectOptions::new().filename(path);
    options.busy_timeout(Duration::from_secs(2)).disable_statement_logging()
}

/// Opens a read-only connection, and checks that the database is intact and belongs to Steelyard.
pub(super) async fn read_only(path: &Path) -> Result<SqliteConnection, StoreError> {
    let sql_error = |error: sqlx::Error| to_store_error(path, &error);
    let mut reader = options(path).read_only(true).connect().await.map_err(sql_error)?;
    match inspect(&mut reader, path).await.map_err(sql_error).flatten() {
        Ok(()) => Ok(reader),
        Err(error) => reader.close().await.map_err(sql_error).and(Err(error)),
    }
}

#[derive(PartialEq)]
enum Found {
    Nothing,
    Contents,
}

fn create_if_missing(path: &Path) -> Result<Found, StoreError> {
    match path.metadata() {
        Ok(found) if !found.is_file() => Err(StoreError::unavailable(
            path.display(),
            "it is not a file; name a file, like steelyard.db",
        )),
        Ok(found) if found.len() > 0 => Ok(Found::Contents),
        _ => open_private(path).map(|_| Found::Nothing).map_err(|error| file_error(path, &error)),
    }
}

/// Only the owner may read the file, because probe headers can hold secrets.
fn open_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)
}

/// Locks a separate file, because closing any handle on the database file would release SQLite's
/// own locks.
fn lock(path: &Path) -> Result<File, StoreError> {
    let mut name = path.canonicalize().map_err(|error| file_error(path, &error))?.into_os_string();
    name.push("-lock");
    let file = open_private(name.as_ref()).map_err(|error| file_error(path, &error))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            Err(StoreError::InUse { name: path.display().to_string() })
        }
        Err(TryLockError::Error(error)) => Err(file_error(path, &error)),
    }
}

fn file_error(path: &Path, error: &io::Error) -> StoreError {
    match error.kind() {
        io::ErrorKind::NotFound => StoreError::unavailable(
            path.display(),
            "its folder does not exist; create the folder first",
        ),
        kind => StoreError::unavailable(
            path.display(),
            format!("{kind}; use a folder that is writable"),
        ),
    }
}

/// The outer error means that a query failed. The inner error is a problem that the queries found.
async fn inspect(
    reader: &mut SqliteConnection,
    path: &Path,
) -> Result<Result<(), StoreError>, sqlx::Error> {
    let check: String = sqlx::query_scalar("PRAGMA quick_check(1)").fetch_one(&mut *reader).await?;
    if check != "ok" {
        return Ok(Err(StoreError::damaged(path.display(), check)));
    }
    let tables: Vec<String> =
        sqlx::query_scalar("SELECT name FROM sqlite_schema WHERE type = 'table'")
            .fetch_all(&mut *reader)
            .await?;
    // If the first start was interrupted, this is the only table.
    if tables.iter().all(|table| table == "_sqlx_migrations") {
        return Ok(Ok(()));
    }
    let owner: i64 = sqlx::query_scalar("PRAGMA application_id").fetch_one(&mut *reader).await?;
    if owner != APPLICATION_ID {
        return Ok(Err(StoreError::Foreign { name: path.display().to_string() }));
    }
    let found: i64 = sqlx::query_scalar("SELECT coalesce(max(version), 0) FROM _sqlx_migrations")
        .fetch_one(reader)
        .await?;
    let known = MIGRATIONS.iter().map(|migration| migration.version).max().unwrap_or(0);
    if found > known {
        return Ok(Err(StoreError::Newer { name: path.display().to_string(), found, known }));
    }
    Ok(Ok(()))
}
