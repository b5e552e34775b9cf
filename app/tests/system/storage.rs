//! A database that cannot be written, while the proxy is under load.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use serde_json::json;
use sqlx::Connection;

use crate::{
    restart::open_database,
    support::{Backend, Balancer, load::Load, wait_until},
};

/// `break_database` makes writes fail, and returns a function that repairs the database.
async fn assert_only_writes_fail<M: AsyncFnOnce()>(
    cause: &str,
    break_database: impl AsyncFnOnce(&Balancer) -> M,
) {
    let [a, b, late] = ["a", "b", "late"].map(Backend::start);
    let balancer = Balancer::with(&[&a, &b]).await;
    let joins = async || balancer.call("POST /register", json!({"url": late.url()})).await;
    Load::during(&balancer.proxy, async |_| {
        let repair = break_database(&balancer).await;
        let (status, problem) = joins().await;
        assert!(status == 503 && problem["detail"].as_str().unwrap().contains(cause), "{problem}");
        balancer.dir.write(
            "steelyard.yaml",
            &format!("pools: {{default: {{servers: ['{}']}}}}", late.url()),
        );
        assert_eq!(balancer.call("POST /api/reload", "").await.0, 503);
        assert_eq!(balancer.servers().await.len(), 2);
        assert!(
            balancer.ok("GET /api/status", "").await["warnings"][0].to_string().contains(cause)
        );
        balancer.register(json!({"url": a.url()})).await;
        b.set_probe_reply(500, "");
        balancer.wait_for_state("b", "evicted").await;
        assert_eq!(balancer.count_bodies(4).await, json!({"a": 4}));

        repair().await;
        wait_until("writes work again", async || joins().await.0 == 201).await;
    })
    .await;
    b.set_probe_reply(200, "");
    assert_eq!(balancer.crash_and_restart().await.server("b").await["state"], "evicted");
}

#[tokio::test]
async fn only_writes_fail_while_the_database_is_locked() {
    assert_only_writes_fail("locked", async |balancer| {
        let mut database = open_database(&balancer.dir).await;
        sqlx::query("BEGIN IMMEDIATE").execute(&mut database).await.unwrap();
        async || database.close().await.unwrap()
    })
    .await;
}

#[tokio::test]
async fn only_writes_fail_while_the_disk_is_full() {
    assert_only_writes_fail("free space", async |balancer| fill_disk(balancer)).await;
}

/// A file size limit makes the same writes fail as a full disk does, and needs no privileges. Returns
/// a function that lifts it.
fn fill_disk(balancer: &Balancer) -> impl AsyncFnOnce() + use<> {
    let (pid, original) = (Pid::from_raw(balancer.pid().cast_signed()), getrlimit(Resource::Fsize));
    prlimit(pid, Resource::Fsize, Rlimit { current: Some(0), ..original }).unwrap();
    async move || _ = prlimit(pid, Resource::Fsize, original).unwrap()
}

#[tokio::test]
async fn a_rolling_restart_works_while_the_disk_is_full() {
    let [a, b] = ["a", "b"].map(Backend::start);
    let balancer = Balancer::with(&[&a, &b]).await;
    let _repair = fill_disk(&balancer);
    for (server, is_evicted_meanwhile) in [(&a, false), (&b, true)] {
        let (status, problem) =
            balancer.call(&format!("DELETE /register/{}", server.name), "").await;
        assert_eq!(
            (status, &problem["cause"]),
            (503, &json!("the server has drained, but is still listed"))
        );
        assert!(!balancer.joined_bodies(4).await.contains(server.name));
        if is_evicted_meanwhile {
            server.set_probe_reply(500, "");
            balancer.wait_for_state(server.name, "evicted").await;
            server.set_probe_reply(200, "");
        }
        balancer.register_healthy(json!({"id": server.name, "url": server.url()})).await;
    }
    assert_eq!(balancer.count_bodies(4).await, json!({"a": 2, "b": 2}));
    let balancer = balancer.crash_and_restart().await;
    balancer.wait_for_state("b", "healthy").await;
}
