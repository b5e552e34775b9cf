//! Databases and exports that released versions wrote with `scripts/write-fixture`. Every later
//! version must load them without loss.

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde_json::{Value, json};

use crate::support::{Postgres, TestDir};

fn versions() -> Vec<PathBuf> {
    let folders = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let folders = Vec::from_iter(folders.map(|folder| folder.unwrap().path()));
    assert!(!folders.is_empty());
    folders
}

/// Asserts that `actual` has everything that `stored` has. A later version may add keys.
fn assert_contains(actual: &Value, stored: &Value, json_path: &str) {
    match (actual, stored) {
        (_, Value::Object(keys)) => {
            keys.iter().for_each(|(key, stored)| {
                assert_contains(&actual[key], stored, &format!("{json_path}.{key}"))
            });
        }
        (Value::Array(actual), Value::Array(stored)) => {
            assert_eq!(actual.len(), stored.len(), "{json_path}");
            actual.iter().zip(stored).for_each(|(actual, stored)| {
                assert_contains(actual, stored, &format!("{json_path}[]"))
            });
        }
        _ => assert_eq!(actual, stored, "{json_path}"),
    }
}

/// Asserts that the database still exports what `export` holds, and that a balancer runs on it.
async fn assert_loads_fully(dir: &TestDir, database: &str, export: &Path) {
    let output = dir.command(&format!("export --database {database}")).output().await.unwrap();
    assert!(output.status.success(), "{output:?}");
    let mut stored: Value = serde_json::from_slice(&fs::read(export).unwrap()).unwrap();
    assert!(stored["servers"].as_array().unwrap().len() >= 4 && stored["events"][9].is_object());
    stored.as_object_mut().unwrap().remove("steelyard_export");
    assert_contains(&serde_json::from_slice(&output.stdout).unwrap(), &stored, "export");

    fs::copy(export.with_file_name("steelyard.yaml"), dir.path("steelyard.yaml")).unwrap();
    let mut serve = dir.command(&format!("serve --config steelyard.yaml --database {database}"));
    let balancer = dir.start(&mut serve).await;
    for (path, expected) in [
        ("servers/declared", json!({"weight": 3, "source": "config"})),
        ("servers/drained", json!({"state": "draining", "weight": 7, "max_connections": 3})),
        ("pools/default", json!({"strategy": "p2c"})),
        ("pools/api", json!({"strategy": "header-hash", "sticky": {"name": "route"}})),
        ("routes", json!({"routes": [{"id": "added"}, {"id": "from-file"}]})),
    ] {
        assert_contains(&balancer.ok(&format!("GET /api/{path}"), "").await, &expected, path);
    }
}

#[tokio::test]
async fn an_sqlite_file_loads_fully() {
    for version in versions() {
        let dir = TestDir::new();
        fs::copy(version.join("sqlite.db"), dir.path("old.db")).unwrap();
        assert_loads_fully(&dir, "old.db", &version.join("sqlite.json")).await;
    }
}

#[tokio::test]
async fn a_postgres_database_loads_fully() {
    for version in versions() {
        let mut database = Postgres::start().await;
        let dump = fs::read_to_string(version.join("postgres.sql")).unwrap();
        database.control(&format!("sql {dump}")).await;
        assert_loads_fully(&TestDir::new(), &database.url, &version.join("postgres.json")).await;
    }
}

#[tokio::test]
async fn an_export_is_imported_whole() {
    for version in versions() {
        let (dir, export) = (TestDir::new(), version.join("sqlite.json"));
        let imported = dir.command("import --database new.db").arg(&export).output().await.unwrap();
        assert!(imported.status.success(), "{imported:?}");
        assert_loads_fully(&dir, "new.db", &export).await;
    }
}
