//! One suite, which runs against both engines.

mod postgres;
#[path = "../../../tests/support/postgres.rs"]
mod server;

use std::sync::Arc;

use serde_json::{from_value, json};

use super::*;
use crate::{
    config::{Config, Database, PoolEdits, PoolSettings, RouteTable},
    model::{Event, EventKind, RegistrationInput, ServerEdits, Source, Timestamp},
};

macro_rules! on_both_engines {
    ($($test:ident),+ $(,)?) => {
        mod on_sqlite {
            $(#[tokio::test]
            async fn $test() {
                let folder = tempfile::tempdir().unwrap();
                super::$test(&super::Database::File(folder.path().join("odd name?.db"))).await;
            })+
        }

        mod on_postgres {
            $(#[tokio::test]
            async fn $test() {
                let server = super::server::Postgres::start().await;
                super::$test(&server.url.parse().unwrap()).await;
            })+
        }
    };
}

on_both_engines!(
    everything_written_is_read_back_after_reopening,
    deleting_a_server_deletes_its_eviction_and_quota_use,
    the_writes_of_one_commit_apply_in_order,
    events_are_read_back_until_they_are_deleted,
    an_import_is_exported_as_it_came_and_replaces_only_when_told,
);

async fn open(database: &Database) -> Store {
    match database {
        Database::Postgres(url) => Store::join(url, node_info("a")).await.unwrap(),
        Database::File(path) => Store::open(path).await.unwrap(),
        Database::Memory => Store::in_memory().await.unwrap(),
    }
}

/// Commits, and returns what is found after closing and opening again.
async fn reopen_after(database: &Database, writes: &[Write]) -> Contents {
    let mut store = open(database).await;
    if let Engine::Postgres(node) = &mut store.0 {
        node.send_heartbeat(&Heartbeat::default()).await.unwrap();
    }
    store.commit(writes).await.unwrap();
    store.close().await.unwrap();
    let mut store = open(database).await;
    (store.load().await.unwrap(), store.close().await.unwrap()).0
}

fn node_info(name: &str) -> NodeInfo {
    let (version, listen, admin, started_at) = Default::default();
    NodeInfo { name: name.parse().unwrap(), version, listen, admin, started_at }
}

pub(super) fn record_with_every_field() -> ServerRecord {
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

fn event(seq: u64) -> Event {
    Event {
        seq,
        at: Timestamp::from_unix_millis(1_800_000_000_000),
        pool: Default::default(),
        kind: EventKind::PoolChanged { change: "'); \"a\" → \u{0}".to_owned() },
    }
}

/// Contents with one item of each kind, and the writes that store them.
fn everything() -> (Contents, Vec<Write>) {
    let record = record_with_every_field();
    let at = Timestamp::from_unix_millis(5);
    let eviction = Eviction { at, reason: "status 500".into(), in_outage: true };
    let patch = from_value(json!({"strategy": "p2c", "sticky": {"ttl": "1h"}})).unwrap();
    let pool = PoolRecord {
        name: "api".parse().unwrap(),
        edits: PoolEdits::default().with_patch(&PoolSettings::default(), patch).unwrap(),
        created: true,
    };
    let used = QuotaUse { period_began: at, requests: 7 };
    let routes = Config::parse(b"routes: [{path: /a, pool: api}]").unwrap().routes;
    let (routes, key) = (RouteTable::from_file(&routes), CookieKey([9; 32]));
    let writes = vec![
        Write::PutServer(record.clone().into()),
        Write::SetEviction(record.id.clone(), Some(eviction.clone())),
        Write::PutPool(pool.clone()),
        Write::SetQuotaUse(record.id.clone(), used),
        Write::SetRoutes(Some(routes.clone())),
        Write::SetCookieKey(key.clone()),
        Write::AddEvents(vec![event(8)]),
    ];
    let contents = Contents {
        quota_use: vec![(record.id.clone(), used)],
        servers: vec![(record, Some(eviction))],
        pools: vec![pool],
        routes: Some(routes),
        cookie_key: Some(key),
        events: vec![event(8)],
    };
    (contents, writes)
}

async fn everything_written_is_read_back_after_reopening(database: &Database) {
    let (contents, writes) = everything();
    assert_eq!(reopen_after(database, &[]).await, Contents::default());
    assert_eq!(reopen_after(database, &writes).await, contents);
    assert_eq!(reopen_after(database, &writes[..1]).await, contents, "an edit undid the eviction");
}

async fn deleting_a_server_deletes_its_eviction_and_quota_use(database: &Database) {
    let (Contents { mut servers, pools, cookie_key, events, .. }, writes) = everything();
    let record = Arc::new(servers.remove(0).0);
    reopen_after(database, &writes).await;
    let again = [
        Write::DeleteServer(record.id.clone()),
        Write::PutServer(record.clone()),
        Write::DeletePool(pools[0].name.clone()),
        Write::SetRoutes(None),
    ];
    let servers = vec![((*record).clone(), None)];
    let left = Contents { servers, cookie_key, events, ..Contents::default() };
    assert_eq!(reopen_after(database, &again).await, left);
}

async fn the_writes_of_one_commit_apply_in_order(database: &Database) {
    let placed = |id: &str, position| ServerRecord {
        id: id.parse().unwrap(),
        position,
        ..record_with_every_field()
    };
    let (contents, mut writes) = everything();
    let others = [placed("a", 1), placed("b", 2), placed("a", 3)];
    writes.extend(others.map(|record| Write::PutServer(record.into())));
    writes.push(Write::DeleteServer(record_with_every_field().id));
    writes.push(Write::DeletePool(contents.pools[0].name.clone()));
    let found = reopen_after(database, &writes).await;
    assert_eq!(found.servers, [(placed("b", 2), None), (placed("a", 3), None)]);
    assert_eq!((found.pools, found.quota_use), (vec![], vec![]));
}

async fn events_are_read_back_until_they_are_deleted(database: &Database) {
    let writes = [Write::AddEvents((1..=4).map(event).collect()), Write::ForgetEventsBefore(2)];
    assert_eq!(reopen_after(database, &writes).await.events, [2, 3, 4].map(event));
    let writes = [Write::AddEvents(vec![event(5)]), Write::ForgetEventsBefore(4)];
    assert_eq!(reopen_after(database, &writes).await.events, [4, 5].map(event));
}

async fn an_import_is_exported_as_it_came_and_replaces_only_when_told(database: &Database) {
    let text = serde_json::to_vec(&Archive::from(everything().0)).unwrap();
    let archive = Archive::parse(&text).unwrap();
    archive.import(database, false).await.unwrap();
    assert_eq!(Archive::export(database).await.unwrap(), archive);
    assert_eq!(reopen_after(database, &[]).await, everything().0);

    let other = Contents {
        cookie_key: Some(CookieKey([1; 32])),
        events: vec![event(2)],
        ..Contents::default()
    };
    let other = Archive::from(other);
    assert!(matches!(other.import(database, false).await, Err(ArchiveError::NotEmpty(_))));
    assert_eq!(Archive::export(database).await.unwrap(), archive);
    other.import(database, true).await.unwrap();
    assert_eq!(Archive::export(database).await.unwrap(), other);
}

#[test]
fn an_export_that_is_cut_short_or_from_a_newer_version_is_refused() {
    let whole = json!(Archive::from(everything().0));
    let error_for = |text: &str| Archive::parse(text.as_bytes()).unwrap_err().to_string();
    let with = |key: &str, value| {
        let mut changed = whole.clone();
        changed[key] = value;
        error_for(&changed.to_string())
    };
    assert!(error_for(&whole.to_string()[..200]).contains("not a whole export"));
    assert!(with("steelyard_export", json!(2)).contains("newer Steelyard"));
    assert!(with("servers", json!([whole["servers"][0], whole["servers"][0]])).contains("twice"));
    assert!(with("events", json!([event(u64::MAX)])).contains("too large"));
}
