//! What earlier versions have stored, from `scripts/write-fixture`. Each must open whole, for good.

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde_json::{Value, json};

use crate::support::{Home, Postgres};

fn versions() -> Vec<PathBuf> {
    let folders = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let folders = Vec::from_iter(folders.map(|folder| folder.unwrap().path()));
    assert!(!folders.is_empty());
    folders
}

/// A later version may add keys.
fn assert_holds(now: &Value, then: &Value, at: &str) {
    match (now, then) {
        (_, Value::Object(keys)) => {
            keys.iter()
                .for_each(|(key, then)| assert_holds(&now[key], then, &format!("{at}.{key}")));
        }
        (Value::Array(now), Value::Array(then)) => {
            assert_eq!(now.len(), then.len(), "{at}");
            now.iter()
                .zip(then)
                .for_each(|(now, then)| assert_holds(now, then, &format!("{at}[]")));
        }
        _ => assert_eq!(now, then, "{at}"),
    }
}

/// It exports what it did then, and a balancer runs on it.
async fn assert_opens_whole(home: &Home, database: &str, export: &Path) {
    let output = home.command(&format!("export --database {database}")).output().await.unwrap();
    assert!(output.status.success(), "{output:?}");
    let mut then: Value = serde_json::from_slice(&fs::read(export).unwrap()).unwrap();
    assert!(then["servers"].as_array().unwrap().len() >= 4 && then["events"][9].is_object());
    then.as_object_mut().unwrap().remove("steelyard_export");
    assert_holds(&serde_json::from_slice(&output.stdout).unwrap(), &then, "export");

    fs::copy(export.with_file_name("steelyard.yaml"), home.path("steelyard.yaml")).unwrap();
    let mut serve = home.command(&format!("serve --config steelyard.yaml --database {database}"));
    let balancer = home.start(&mut serve).await;
    for (path, expected) in [
        ("servers/declared", json!({"weight": 3, "source": "config"})),
        ("servers/drained", json!({"state": "draining", "weight": 7, "max_connections": 3})),
        ("pools/default", json!({"strategy": "p2c"})),
        ("pools/api", json!({"strategy": "header-hash", "sticky": {"name": "route"}})),
        ("routes", json!({"routes": [{"id": "added"}, {"id": "from-file"}]})),
    ] {
        assert_holds(&balancer.ok(&format!("GET /api/{path}"), "").await, &expected, path);
    }
}

#[tokio::test]
async fn an_sqlite_file_opens_whole() {
    for version in versions() {
        let home = Home::new();
        fs::copy(version.join("sqlite.db"), home.path("old.db")).unwrap();
        assert_opens_whole(&home, "old.db", &version.join("sqlite.json")).await;
    }
}

#[tokio::test]
async fn a_postgres_database_opens_whole() {
    for version in versions() {
        let mut database = Postgres::start().await;
        let dump = fs::read_to_string(version.join("postgres.sql")).unwrap();
        database.order(&format!("sql {dump}")).await;
        assert_opens_whole(&Home::new(), &database.url, &version.join("postgres.json")).await;
    }
}

#[tokio::test]
async fn an_export_is_imported_whole() {
    for version in versions() {
        let (home, export) = (Home::new(), version.join("sqlite.json"));
        let imported =
            home.command("import --database new.db").arg(&export).output().await.unwrap();
        assert!(imported.status.success(), "{imported:?}");
        assert_opens_whole(&home, "new.db", &export).await;
    }
}
