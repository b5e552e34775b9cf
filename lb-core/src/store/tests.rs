use std::{fs, path::Path, sync::Arc};

use serde_json::{from_value, json};
use sqlx::{ConnectOptions, Connection, sqlite::SqliteConnectOptions};

use super::*;
use crate::{
    config::{Config, PoolConfig, PoolEdits, RouteTable},
    model::{Event, EventKind, RegistrationInput, ServerEdits, Source, StrategyName, Timestamp},
};

fn record_with_every_field() -> ServerRecord {
    let input: RegistrationInput = from_value(json!({
        "url": "[::1]:3001", "pool": "api", "weight": 0.25, "backup": true, "max_connections": 7,
        "quota": "1000/1d", "ttl": "90s", "health": {"path": "/up", "json": {"ok": true}},
        "labels": {"note": "'); DROP TABLE servers; --"},
    }))
    .unwrap();
    let spec = input.resolve([127, 0, 0, 1].into()).unwrap().spec;
    ServerRecord {
        id: "web-1".parse().unwrap(),
        position: 4,
        source: Source::Config,
        registered_at: Timestamp::from_unix_millis(1_800_000_000_000),
        registration: Some(spec.clone()),
        spec,
        drain: true,
        edits: ServerEdits {
            weight: Some(3.into()),
            backup: Some(false),
            max_connections: "9".parse().ok(),
            quota: "5/min".parse().ok(),
            drain: Some(false),
        },
    }
}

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

/// The error that `path` gives, after checking that it names the file and changed no byte of it.
async fn refusal(path: &Path) -> StoreError {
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
async fn everything_written_is_read_back_after_reopening() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("odd name?.db");
    let record = Arc::new(record_with_every_field());
    let eviction = Eviction {
        at: Timestamp::from_unix_millis(5),
        reason: "status 500".into(),
        in_outage: true,
    };
    let patch = from_value(json!({"strategy": "p2c", "sticky": {"ttl": "1h"}})).unwrap();
    let pool = PoolRecord {
        name: "api".parse().unwrap(),
        edits: PoolEdits::default().patched(&PoolConfig::default(), patch).unwrap(),
        created: true,
    };
    let used = QuotaUse { period_began: Timestamp::from_unix_millis(6), requests: 7 };
    let routes = Config::parse(b"routes: [{path: /a, pool: api}]").unwrap().routes;
    let (routes, key) = (RouteTable::from_file(&routes), CookieKey([9; 32]));
    let mut store = Store::open(&path).await.unwrap();
    let writes = [
        Write::PutServer(record.clone()),
        Write::SetEviction(record.id.clone(), Some(eviction.clone())),
        Write::PutServer(record.clone()),
        Write::PutPool(pool.clone()),
        Write::SetQuotaUse(record.id.clone(), used),
        Write::SetRoutes(Some(routes.clone())),
        Write::SetCookieKey(key.clone()),
    ];
    store.commit(&writes).await.unwrap();
    store.close().await.unwrap();

    let mut store = Store::open(&path).await.unwrap();
    let servers = vec![((*record).clone(), Some(eviction))];
    assert_eq!(
        store.load().await.unwrap(),
        Contents {
            servers,
            quota_use: vec![(record.id.clone(), used)],
            pools: vec![pool.clone()],
            routes: Some(routes),
            cookie_key: Some(key.clone()),
            events: Vec::new(),
        }
    );

    let again = [
        Write::DeleteServer(record.id.clone()),
        Write::PutServer(record.clone()),
        Write::DeletePool(pool.name),
        Write::SetRoutes(None),
    ];
    store.commit(&again).await.unwrap();
    let servers = vec![((*record).clone(), None)];
    assert_eq!(
        store.load().await.unwrap(),
        Contents { servers, cookie_key: Some(key), ..Contents::default() }
    );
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
    let smooth = PoolConfig { strategy: Some(StrategyName::default()), ..PoolConfig::default() };
    for (index, file) in [smooth, PoolConfig::default()].iter().enumerate() {
        let in_force = stored.pools[index].edits.surviving(file).over(file).0;
        assert_eq!(in_force.strategy, Some(StrategyName::RoundRobin));
    }
}

#[tokio::test]
async fn a_damaged_database_is_named_and_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("steelyard.db");
    database_with_one_server(&path).await;
    let whole = fs::read(&path).unwrap();
    let mut scribbled = whole.clone();
    scribbled[4096..].fill(0xa5);

    for bytes in [&b"not a database\n"[..], &whole[..whole.len() / 2], &scribbled] {
        fs::write(&path, bytes).unwrap();
        let error = refusal(&path).await;
        assert!(matches!(error, StoreError::Damaged { .. }), "{error}");
    }

    fs::write(&path, whole).unwrap();
    run_sql(&path, "UPDATE servers SET url = 'gopher://old'").await;
    assert!(matches!(refusal(&path).await, StoreError::Damaged { .. }));
}

#[tokio::test]
async fn a_database_from_a_newer_version_is_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("steelyard.db");
    database_with_one_server(&path).await;
    run_sql(&path, "UPDATE _sqlx_migrations SET version = 9999 WHERE version = 1").await;
    assert!(matches!(refusal(&path).await, StoreError::Newer { found: 9999, .. }));
}

#[tokio::test]
async fn another_programs_database_is_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("photos.db");
    run_sql(&path, "CREATE TABLE photos (name TEXT)").await;
    assert!(matches!(refusal(&path).await, StoreError::Foreign { .. }));
}

#[tokio::test]
async fn one_balancer_holds_a_database_at_a_time() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("steelyard.db");
    let first = Store::open(&path).await.unwrap();
    assert!(matches!(refusal(&path).await, StoreError::InUse { .. }));
    first.close().await.unwrap();
    assert!(Store::open(&path).await.is_ok());
}

#[tokio::test]
async fn events_come_back_whole_until_they_are_forgotten() {
    let event = |seq| Event {
        seq,
        at: Timestamp::from_unix_millis(1_800_000_000_000),
        pool: Default::default(),
        kind: EventKind::PoolChanged { change: "'); \"a\" → \u{0}".to_owned() },
    };
    let mut store = Store::in_memory().await.unwrap();
    let writes = [Write::AddEvents((1..=4).map(event).collect()), Write::ForgetEventsBefore(3)];
    store.commit(&writes).await.unwrap();
    assert_eq!(store.load().await.unwrap().events, [3, 4].map(event));
}
