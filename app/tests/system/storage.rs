//! A database that cannot be written, with traffic flowing.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use serde_json::json;
use sqlx::Connection;

use crate::{
    restart::open_database,
    support::{Backend, Balancer, load::Load, until},
};

/// `break_it` returns what mends it.
async fn all_but_writes_go_on<M: AsyncFnOnce()>(
    cause: &str,
    break_it: impl AsyncFnOnce(&Balancer) -> M,
) {
    let [a, b, late] = ["a", "b", "late"].map(Backend::start);
    let balancer = Balancer::with(&[&a, &b]).await;
    let joins = async || balancer.call("POST /register", json!({"url": late.url()})).await;
    Load::during(&balancer.proxy, async |_| {
        let mend = break_it(&balancer).await;
        let (status, problem) = joins().await;
        assert!(status == 503 && problem["detail"].as_str().unwrap().contains(cause), "{problem}");
        balancer.home.write(
            "steelyard.yaml",
            &format!("pools: {{default: {{servers: ['{}']}}}}", late.url()),
        );
        assert_eq!(balancer.call("POST /api/reload", "").await.0, 503);
        assert_eq!(balancer.servers().await.len(), 2);
        assert!(
            balancer.ok("GET /api/status", "").await["warnings"][0].to_string().contains(cause)
        );
        balancer.register(json!({"url": a.url()})).await;
        b.answer_probes(500, "");
        balancer.until_state("b", "evicted").await;
        assert_eq!(balancer.tally(4).await, json!({"a": 4}));

        mend().await;
        until("writes work again", async || joins().await.0 == 201).await;
    })
    .await;
    b.answer_probes(200, "");
    assert_eq!(balancer.crash_and_restart().await.server("b").await["state"], "evicted");
}

#[tokio::test]
async fn with_the_database_locked() {
    all_but_writes_go_on("locked", async |balancer| {
        let mut database = open_database(&balancer.home).await;
        sqlx::query("BEGIN IMMEDIATE").execute(&mut database).await.unwrap();
        async || database.close().await.unwrap()
    })
    .await;
}

/// A limit on the size of files refuses the same writes as a full disk, and needs no privileges.
#[tokio::test]
async fn with_no_room_for_its_files() {
    all_but_writes_go_on("free space", async |balancer| {
        let (pid, usual) =
            (Pid::from_raw(balancer.pid().cast_signed()), getrlimit(Resource::Fsize));
        prlimit(pid, Resource::Fsize, Rlimit { current: Some(0), ..usual }).unwrap();
        async move || _ = prlimit(pid, Resource::Fsize, usual).unwrap()
    })
    .await;
}
