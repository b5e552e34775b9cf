//! The state that survives a crash and a restart.

use futures_util::future::join_all;
use serde_json::{Value, json};
use sqlx::{ConnectOptions, SqliteConnection, sqlite::SqliteConnectOptions};

use crate::support::{Backend, Balancer, Port, TestDir};

pub async fn open_database(dir: &TestDir) -> SqliteConnection {
    SqliteConnectOptions::new().filename(dir.path("steelyard.db")).connect().await.unwrap()
}

/// Removes the fields of a server that are not stored, and so change at each start.
fn stored(mut server: Value) -> Value {
    let measured = ["since", "requests", "probing"];
    server.as_object_mut().unwrap().retain(|key, _| !measured.contains(&key.as_str()));
    server
}

#[tokio::test]
async fn kill_9_and_a_restart_bring_the_same_pool_back() {
    let [a, drained, evicted, removed] = ["a", "drained", "evicted", "removed"].map(Backend::start);
    let balancer = Balancer::with(&[&a, &drained, &evicted, &removed]).await;
    let full = json!({"url": a.url(), "weight": 0.5, "ttl": "1h", "labels": {"zone": "é"}, "health": "/up"});
    balancer.register(full).await;
    evicted.set_probe_reply(500, "");
    balancer.wait_for_state("evicted", "evicted").await;
    evicted.set_probe_reply(200, "");
    balancer.ok("PATCH /api/servers/a", json!({"max_connections": 9})).await;
    balancer.ok("POST /api/servers/drained/drain", "").await;
    balancer.ok("DELETE /api/servers/removed", "").await;
    balancer.ok("PATCH /api/pools/default", json!({"strategy": "round-robin"})).await;
    let before: Vec<_> = balancer.servers().await.into_iter().map(stored).collect();

    let balancer = balancer.crash_and_restart().await;
    balancer.wait_for_state("a", "healthy").await;
    assert_eq!(
        balancer.state_history("a").await,
        ["healthy: passed a probe"],
        "it was probed first"
    );
    assert_eq!(Vec::from_iter(balancer.servers().await.into_iter().map(stored)), before);
    assert_eq!(balancer.ok("GET /api/pools/default", "").await["strategy"], "round-robin");
    assert_eq!(balancer.count_bodies(4).await, json!({"a": 4}));
}

#[tokio::test]
async fn every_acknowledged_registration_survives_kill_9() {
    let (balancer, closed_port) = (Balancer::start().await, Port::reserve());
    let register =
        |n| balancer.register(json!({"id": n, "url": closed_port.address(), "health": "off"}));
    join_all((0..200).map(register)).await;
    let balancer = balancer.crash_and_restart().await;
    assert_eq!(balancer.servers().await.len(), 200);

    let mut database = open_database(&balancer.dir).await;
    let mode: String =
        sqlx::query_scalar("PRAGMA journal_mode").fetch_one(&mut database).await.unwrap();
    assert_eq!(mode, "wal");
}

#[tokio::test]
async fn an_api_edit_stays_in_force_until_the_value_in_the_file_changes() {
    let closed_port = Port::reserve();
    let file = |weight: u8| {
        format!(
            "pools: {{default: {{servers: [{{id: a, url: '{}', weight: {weight}}}]}}}}",
            closed_port.address()
        )
    };
    let mut balancer = TestDir::new().serve(&file(1)).await;
    balancer.ok("PATCH /api/servers/a", json!({"weight": 7, "drain": true})).await;
    for (in_file, in_force) in [(1, 7), (2, 2), (1, 1)] {
        balancer = balancer.crash().await.serve(&file(in_file)).await;
        let server = balancer.server("a").await;
        assert_eq!((&server["weight"], &server["state"]), (&json!(in_force), &json!("draining")));
    }
    assert!(balancer.crash().await.serve("").await.servers().await.is_empty());
}
