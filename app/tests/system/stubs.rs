//! Stubs together with a balancer.

use std::fs;

use serde_json::json;
use stub_sdk::{Error, Stub, StubBuilder, Stubs};

use crate::support::{Backend, Balancer, PROGRAM, TestDir, wait_until};

fn stubs(dir: &TestDir) -> Stubs {
    Stubs::in_folder(dir.path("steelyard-stubs")).unwrap()
}

fn stub_builder(balancer: &Balancer) -> StubBuilder {
    let builder = Stub::builder().executable(PROGRAM);
    let admin = stub_sdk::Balancer { admin: balancer.admin.parse().unwrap(), token: None };
    builder.among(&stubs(&balancer.dir)).join(&admin).weight(3).beside_real_servers(true)
}

#[tokio::test]
async fn the_demo_has_three_stubs_with_traffic_that_end_with_it_even_after_kill_9() {
    let dir = TestDir::new();
    let balancer = dir.start(&mut dir.command("serve --demo")).await;
    wait_until("each stub has had a request", async || {
        let servers = balancer.servers().await;
        servers.len() == 3 && servers.iter().all(|server| server["requests"] != 0)
    })
    .await;
    assert!(!dir.path("steelyard.db").exists());
    let running = stubs(&dir).list().await.unwrap();
    assert_eq!(running.len(), 3);

    balancer.crash().await;
    // An orphan stays a zombie until its new parent reaps it, which the test cannot control. So a
    // zombie counts as ended.
    let has_ended = |pid| fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty();
    wait_until("the stubs end", async || running.iter().all(|stub| has_ended(stub.pid))).await;
    assert_eq!(fs::read_dir(dir.path("steelyard-stubs")).unwrap().count(), 0);
}

#[tokio::test]
async fn a_killed_stub_is_detected_and_a_deregistered_one_is_gone_at_once() {
    let balancer = Balancer::start().await;
    let first = balancer.ok("POST /api/stubs", "").await;
    balancer.wait_for_state("stub-1", "healthy").await;
    balancer.ok("DELETE /api/stubs/stub-1", "").await;
    balancer.wait_for_field("stub-1", "reason", "connection refused").await;
    let entry = format!("/proc/{}", first["pid"]);
    wait_until("no zombie is left", async || !fs::exists(&entry).unwrap()).await;

    let second = balancer.ok("POST /api/stubs", "").await;
    assert_eq!(second["id"], "stub-2", "the dead one is still listed under stub-1");
    balancer.ok("DELETE /api/stubs/stub-2?deregister=true", "").await;
    assert_eq!(balancer.call("GET /api/servers/stub-2", "").await.0, 404);
    assert_eq!(balancer.ok("GET /api/stubs", "").await, json!({"stubs": []}));
}

#[tokio::test]
async fn an_sdk_stub_registers_itself_and_is_steered_through_the_api() {
    let other = Backend::start("other");
    let balancer = Balancer::with(&[&other]).await;
    let _stub = stub_builder(&balancer).spawn().await.unwrap();
    balancer.wait_for_state("stub-1", "healthy").await;
    assert_eq!(balancer.count_bodies(4).await, json!({"hello from stub-1\n": 3, "other": 1}));

    balancer.ok("PATCH /api/stubs/stub-1", json!({"status": 500, "body": "boom"})).await;
    assert_eq!(balancer.get("/").await, (500, "boom".into()));
    assert_eq!(balancer.server("stub-1").await["failures"], 1);

    balancer.ok("PATCH /api/stubs/stub-1", "health=fail").await;
    balancer.wait_for_state("stub-1", "evicted").await;
    balancer.ok("PATCH /api/stubs/stub-1", json!({"normal": true})).await;
    balancer.wait_for_state("stub-1", "healthy").await;
}

#[tokio::test]
async fn a_stub_that_cannot_join_leaves_nothing_and_takes_no_real_servers_id() {
    let real = Backend::start("web");
    let balancer = Balancer::with(&[&real]).await;
    let stubs = stubs(&balancer.dir);

    assert!(matches!(stub_builder(&balancer).id("web").spawn().await, Err(Error::IdTaken(_))));
    let heavy = stub_builder(&balancer).weight(-1).spawn().await;
    assert!(heavy.unwrap_err().to_string().contains("not a weight"));

    assert_eq!(stubs.ids().await.unwrap(), []);
    assert_eq!(balancer.count_bodies(2).await, json!({"web": 2}));
}

#[tokio::test]
async fn a_stub_joins_real_servers_only_when_told_to() {
    let real = Backend::start("web");
    let balancer = Balancer::with(&[&real]).await;
    let unconfirmed = stub_builder(&balancer).beside_real_servers(false);
    assert_eq!(
        unconfirmed.clone().spawn().await.unwrap_err(),
        Error::RealServers { pool: "default".into() }
    );
    let (status, problem) = balancer.call("POST /api/stubs", "").await;
    assert_eq!((status, &problem["field"]), (409, &json!("confirm")));
    let cause = "pool default holds real servers, so real users would get the stub's replies";
    assert_eq!(problem["cause"], cause);
    assert_eq!(balancer.servers().await.len(), 1);

    let _apart = unconfirmed.pool("canary").spawn().await.unwrap();
    assert_eq!(balancer.ok("POST /api/stubs", "confirm=true").await["pool"], "default");
}

#[tokio::test]
async fn with_stubs_off_nothing_of_the_lab_works() {
    let balancer = TestDir::new().serve("stubs: false").await;
    for route in [
        "GET /api/stubs",
        "POST /api/stubs",
        "DELETE /api/stubs/a",
        "POST /api/load",
        "POST /api/drill",
    ] {
        assert_eq!(balancer.call(route, "").await.0, 403, "{route}");
    }
    let refusal = stub_builder(&balancer).spawn().await.unwrap_err().to_string();
    assert!(refusal.contains("`stubs: false`"), "{refusal}");
    let demo = balancer.dir.command("serve --demo --config steelyard.yaml").output().await.unwrap();
    assert!(String::from_utf8_lossy(&demo.stderr).contains("the demo needs stubs"), "{demo:?}");
    assert!(
        balancer.servers().await.is_empty() && stubs(&balancer.dir).ids().await.unwrap().is_empty()
    );
}

#[tokio::test]
async fn a_reload_that_turns_the_lab_off_ends_the_balancers_own_stubs() {
    let balancer = TestDir::new().serve("").await;
    balancer.ok("POST /api/stubs", "").await;
    balancer.reload("stubs: false").await;
    assert!(balancer.servers().await.is_empty());
    assert_eq!(stubs(&balancer.dir).ids().await.unwrap(), []);
}

#[tokio::test]
async fn a_clean_stop_takes_the_balancers_own_stubs_out_of_their_pool() {
    let mut balancer = Balancer::start().await;
    balancer.ok("POST /api/stubs", "id=own").await;
    let _other = stub_builder(&balancer).id("other").spawn().await.unwrap();
    balancer.signal(rustix::process::Signal::TERM);
    balancer.exit().await;
    let servers = balancer.dir.serve("").await.servers().await;
    assert_eq!((servers.len(), &servers[0]["id"]), (1, &json!("other")));
}
