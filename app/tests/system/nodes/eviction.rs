//! Eviction in a cluster. Each node routes by its own probe results, but a server is evicted only
//! when all live nodes agree.

use rustix::process::Signal;
use serde_json::json;

use super::*;

/// A node with this rule can connect to no server on loopback.
const DENY_LOOPBACK: &str = "register: {allow: [192.0.2.0/24]}";

#[tokio::test]
async fn a_node_that_is_cut_off_from_a_server_does_not_evict_it_for_the_rest() {
    let ((database, [one, two, three]), mut a) = (three_nodes().await, Backend::start("a"));
    let all = [&one, &two, &three];
    register_healthy(&all, &a).await;
    three.reload(&node_config(&database.url, "three", DENY_LOOPBACK)).await;
    let views = async || one.cluster().await["differences"][0]["views"].clone();
    wait_until("the third would evict it", async || views().await[0]["would_evict"] == true).await;
    let views = views().await;
    assert_eq!(
        (&views[0]["nodes"], &views[1]["nodes"]),
        (&json!(["three"]), &json!(["one", "two"]))
    );
    let status = two.run("status").await.unwrap();
    assert!(status.contains("two (this)"), "{status}");
    assert_eq!(
        [one.get("/").await.0, two.get("/").await.0, three.get("/").await.0],
        [200, 200, 503]
    );
    assert!(one.run("status").await.unwrap().contains("The nodes disagree about 1 server"));

    three.reload(&node_config(&database.url, "three", "")).await;
    wait_on_all(&all, "a", "state", "healthy").await;
    wait_until("they agree again", async || one.cluster().await["disputed"] == 0).await;
    assert!(!three.state_history("a").await.concat().contains("evicted"));

    a.stop().await;
    wait_on_all(&all, "a", "state", "evicted").await;
    a.resume();
    wait_on_all(&all, "a", "state", "healthy").await;
}

#[tokio::test]
async fn a_node_that_has_died_or_stopped_holds_up_no_eviction() {
    let ((_database, [one, mut two, three]), [a, mut b]) =
        (three_nodes().await, ["a", "b"].map(Backend::start));
    register_healthy(&[&one, &two, &three], &a).await;
    register_healthy(&[&one, &two, &three], &b).await;
    two.signal(Signal::TERM);
    assert!(two.exit().await.success());
    three.crash().await;
    b.stop().await;
    one.wait_for_state("b", "evicted").await;
    let cluster = one.cluster().await;
    assert_eq!(
        [0, 1, 2].map(|n| cluster["nodes"][n]["state"].clone()),
        ["live", "silent", "stopped"]
    );
    b.resume();
    register_healthy(&[&one], &b).await;
}

#[tokio::test]
async fn a_lease_may_be_renewed_on_any_node_and_lapses_on_all() {
    let ((_database, [one, two, three]), a) = (three_nodes().await, Backend::start("a"));
    let body = |id: &str| json!({"id": id, "url": a.url(), "ttl": "4s"});
    one.register(body("kept")).await;
    one.register(body("dropped")).await;
    wait_until("the one that is not renewed lapses", async || {
        two.register(body("kept")).await;
        one.server("dropped").await["state"] == "evicted"
    })
    .await;
    wait_on_all(
        &[&one, &two, &three],
        "dropped",
        "reason",
        "lease lapsed: not registered again within 4s",
    )
    .await;
    assert!(!one.state_history("kept").await.concat().contains("evicted"));
    three.register(json!({"id": "dropped", "url": a.url()})).await;
    wait_on_all(&[&one, &two, &three], "dropped", "state", "healthy").await;
}
