//! The released binary can be upgraded to this build, and can share PostgreSQL with it.
//!
//! Building the release is too slow for CI, so only `make check-upgrade` runs these tests.

use std::fs;

use serde_json::json;
use tokio::process::Command;

use crate::{
    handover::upgrade_under_https_and_stream_load,
    nodes::{node_config, register_healthy, wait_on_all},
    sticky::visit,
    support::{
        Backend, Balancer, PROGRAM, Postgres, TestDir, UpgradableBalancer,
        load::Load,
        tls::{EC_KEY, SITE_TLS},
        wait_until,
    },
};

fn released_program() -> String {
    std::env::var("STEELYARD_RELEASED_BINARY").expect("run this test with `make check-upgrade`")
}

fn assert_runs(pid: impl std::fmt::Display, program: &str) {
    let executable = fs::read_link(format!("/proc/{pid}/exe")).unwrap();
    assert_eq!(executable, fs::canonicalize(program).unwrap());
}

/// Upgrades the release while clients use every kind of listener. `storage` goes in the config file.
async fn upgrade_under_load(storage: &str) {
    let released = released_program();
    let (mut upgradable, _systemd) = UpgradableBalancer::start_program(&released, storage).await;
    let (balancer, dir) = (&upgradable.0, &upgradable.0.dir);
    assert_runs(balancer.pid(), &released);
    dir.issue_certificate("site", "DNS:site.test", EC_KEY, 90).await;
    let yaml = format!(
        "pid_file: pid\n{storage}\ntls: {{{SITE_TLS}}}\npools: {{default: {{sticky: on}}}}\n\
         streams: [{{listen: '127.0.0.1:0', pool: default}}, \
                   {{protocol: udp, listen: '127.0.0.1:0', pool: dns}}]"
    );
    balancer.reload(&yaml).await;
    let backends = ["a", "b"].map(Backend::start);
    for backend in &backends {
        balancer.register_healthy(json!({"id": backend.name, "url": backend.url()})).await;
    }
    balancer.ok("PATCH /api/servers/a", "weight=7").await;
    let stub = balancer.ok("POST /api/stubs", "pool=lab").await;
    let (server, cookie) = visit(balancer, "").await;

    upgradable.install(&format!(r#"exec {PROGRAM} "$@""#)).await;
    Load::during(&balancer.proxy, async |_| upgrade_under_https_and_stream_load(&upgradable).await)
        .await;
    assert_runs(upgradable.current_pid().unwrap(), PROGRAM);

    for _ in 0..8 {
        assert_eq!(visit(balancer, cookie.as_ref().unwrap()).await, (server.clone(), None));
    }
    assert_eq!(balancer.server("a").await["weight"], 7);
    assert_eq!(balancer.ok("GET /api/stubs/stub-1", "").await["pid"], stub["pid"]);
    balancer.ok("DELETE /api/stubs/stub-1", "").await;
    assert!(upgradable.0.exit().await.success());
}

#[tokio::test]
#[ignore = "needs the released binary: run make check-upgrade"]
async fn the_release_hands_over_with_sqlite() {
    upgrade_under_load("").await;
}

#[tokio::test]
#[ignore = "needs the released binary: run make check-upgrade"]
async fn the_release_hands_over_with_postgresql() {
    let database = Postgres::start().await;
    upgrade_under_load(&format!("database: {}\nnode: one", database.url)).await;
}

async fn start_node(program: &str, url: &str, name: &str) -> Balancer {
    let dir = TestDir::new();
    dir.write("steelyard.yaml", &node_config(url, name, ""));
    let node =
        dir.start(&mut dir.configure(Command::new(program), "serve -c steelyard.yaml")).await;
    assert_runs(node.pid(), program);
    node
}

/// Starts a node of each program, so that the first creates the tables. Each node then makes changes
/// that the other must see.
async fn share_a_database(first_program: &str, second_program: &str) {
    let database = Postgres::start().await;
    let first = start_node(first_program, &database.url, "first").await;
    let second = start_node(second_program, &database.url, "second").await;
    for (writer, reader, name) in [(&first, &second, "a"), (&second, &first, "b")] {
        wait_until("the nodes know each other", async || writer.live_nodes().await == 2).await;
        let backend = Backend::start(name);
        register_healthy(&[writer, reader], &backend).await;
        assert_eq!(reader.get("/").await, (200, name.to_owned()));

        writer.ok(&format!("PATCH /api/servers/{name}"), "weight=7").await;
        wait_on_all(&[reader], name, "weight", 7).await;

        writer.ok("POST /api/routes", json!({"path": format!("/{name}"), "pool": "default"})).await;
        let routes = writer.ok("GET /api/routes", "").await;
        let has_routes = async || reader.ok("GET /api/routes", "").await == routes;
        wait_until("the other node has the route", has_routes).await;

        writer.ok(&format!("DELETE /api/servers/{name}"), "").await;
        wait_on_all(&[writer, reader], name, "status", 404).await;
    }
}

#[tokio::test]
#[ignore = "needs the released binary: run make check-upgrade"]
async fn this_build_joins_a_cluster_of_the_release() {
    share_a_database(&released_program(), PROGRAM).await;
}

#[tokio::test]
#[ignore = "needs the released binary: run make check-upgrade"]
async fn the_release_joins_a_cluster_of_this_build() {
    share_a_database(PROGRAM, &released_program()).await;
}

#[tokio::test]
#[ignore = "needs the released binary: run make check-upgrade"]
async fn the_release_keeps_stored_pool_keys_that_it_does_not_know() {
    let database = Postgres::start().await;
    let new = start_node(PROGRAM, &database.url, "new").await;
    let edit = json!({"via": false, "retry": {"on_timeout": false}, "strategy": "random"});
    new.ok("PATCH /api/pools/default", &edit).await;

    let old = start_node(&released_program(), &database.url, "old").await;
    old.dir.wait_for_text("log", "runs without a stored edit, which is kept").await;
    assert_eq!(old.ok("GET /api/pools/default", "").await["strategy"], "random");
    old.ok("PATCH /api/pools/default", json!({"backend_header": true})).await;
    let pool = async || new.ok("GET /api/pools/default", "").await;
    wait_until("the edit arrives", async || pool().await["backend_header"] == true).await;
    assert_eq!((&pool().await["via"], &pool().await["retry"]), (&edit["via"], &edit["retry"]));
}

#[tokio::test]
#[ignore = "needs the released binary: run make check-upgrade"]
async fn the_release_ignores_a_servers_newer_health_keys() {
    let (database, backend) = (Postgres::start().await, Backend::start("a"));
    let new = start_node(PROGRAM, &database.url, "new").await;
    let old = start_node(&released_program(), &database.url, "old").await;
    let health = json!({"path": "/up", "start_period": "1m"});
    new.register(json!({"id": "a", "url": backend.url(), "health": health})).await;
    wait_on_all(&[&new, &old], "a", "state", "healthy").await;
    assert_eq!(old.server("a").await["check"], "GET /up every 50ms");
}
