//! Tests of the features that only the SQLite engine has.

use std::{fs, path::Path};

use sqlx::{ConnectOptions, Connection, sqlite::SqliteConnectOptions};

use super::open;
use crate::{
    config::PoolSettings,
    model::StrategyName,
    store::{Store, StoreError, Write, tests::record_with_every_field},
};

async fn database_with_one_server(path: &Path) {
    let mut store = Store::open(path).await.unwrap();
    store.commit(&[Write::PutServer(record_with_every_field().into())]).await.unwrap();
    store.close().await.unwrap();
}

async fn run_sql(path: &Path, sql: &'static str) {
    let options = SqliteConnectOptions::new().filename(path).create_if_missing(true);
    let mut connection = options.connect().await.unwrap();
    sqlx::raw_sql(sql).execute(&mut connection).await.unwrap();
    connection.close().await.unwrap();
}

/// Returns the error from opening `path`, after checking that it names the file and that the file
/// is unchanged.
async fn error_for(path: &Path) -> StoreError {
    let before = fs::read(path).unwrap();
    let error = match Store::open(path).await {
        Ok(mut store) => store.load().await.unwrap_err(),
        Err(error) => error,
    };
    assert!(fs::read(path).unwrap() == before, "the file changed");
    assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
    error
}

#[tokio::test]
async fn a_database_of_the_first_format_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("steelyard.db");
    let options = SqliteConnectOptions::new().filename(&path).create_if_missing(true);
    let mut connection = options.connect().await.unwrap();
    open::MIGRATIONS.run_to(1, &mut connection).await.unwrap();
    connection.close().await.unwrap();
    run_sql(
        &path,
        r#"INSERT INTO pools VALUES ('api', 'smooth-weighted-round-robin', 'round-robin'),
                                    ('web', NULL, 'round-robin');
           INSERT INTO servers VALUES (
               'a', 0, 'config', 5, 'api', 'http://a:80', '0.5', 0, NULL, 0, NULL, '{}', '{}',
               '3', NULL, NULL, 1,
               '{"url": "http://a:80", "pool": "api", "weight": 2, "backup": false,
                 "max_connections": null, "health": {}, "ttl": null, "labels": {}}')"#,
    )
    .await;

    let stored = Store::open(&path).await.unwrap().load().await.unwrap();
    let server = &stored.servers[0].0;
    assert_eq!((server.weight(), server.is_drained(), server.quota()), (3.into(), true, None));
    assert_eq!(server.registration.as_ref().unwrap().weight, 2.into());
    let smooth =
        PoolSettings { strategy: Some(StrategyName::default()), ..PoolSettings::default() };
    for (index, file) in [smooth, PoolSettings::default()].iter().enumerate() {
        let in_force = stored.pools[index].edits.retained_by(file).apply_to(file).0;
        assert_eq!(in_force.strategy, Some(StrategyName::RoundRobin));
    }
}

#[tokio::test]
async fn a_damaged_database_is_named_and_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("steelyard.db");
    database_with_one_server(&path).await;
    let whole = fs::read(&path).unwrap();
    let mut corrupted = whole.clone();
    corrupted[4096..].fill(0xa5);

    for bytes in [&b"not a database\n"[..], &whole[..whole.len() / 2], &corrupted] {
        fs::write(&path, bytes).unwrap();
        let error = error_for(&path).await;
        assert!(matches!(error, StoreError::Damaged { .. }), "{error}");
    }

    fs::write(&path, whole).unwrap();
    run_sql(&path, "UPDATE servers SET url = 'gopher://old'").await;
    assert!(matches!(error_for(&path).await, StoreError::Damaged { .. }));
}

#[tokio::test]
async fn a_database_from_a_newer_version_is_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("steelyard.db");
    database_with_one_server(&path).await;
    run_sql(&path, "UPDATE _sqlx_migrations SET version = 9999 WHERE version = 1").await;
    assert!(matches!(error_for(&path).await, StoreError::Newer { found: 9999, .. }));
}

#[tokio::test]
async fn another_programs_database_is_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("photos.db");
    run_sql(&path, "CREATE TABLE photos (name TEXT)").await;
    assert!(matches!(error_for(&path).await, StoreError::Foreign { .. }));
}

#[tokio::test]
async fn one_balancer_holds_a_database_at_a_time() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("steelyard.db");
    let first = Store::open(&path).await.unwrap();
    assert!(matches!(error_for(&path).await, StoreError::InUse { .. }));
    first.close().await.unwrap();
    assert!(Store::open(&path).await.is_ok());
}
