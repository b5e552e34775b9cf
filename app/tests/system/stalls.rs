//! No server is blamed for time during which the balancer itself was stopped.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use tokio::time::sleep;

use crate::{
    metrics::scrape,
    nodes::node_config,
    support::{
        Balancer, Port, Postgres, TestDir,
        http1::{OK, SocketExt},
        with_timeout,
    },
};

/// Stops the balancer, in the middle of a probe, for longer than the probe's timeout and the lease.
async fn assert_a_stall_is_not_counted(balancer: Balancer) {
    let port = Port::reserve();
    let (listener, health) = (port.listen(), json!({"timeout": "4s", "interval": "1h"}));
    balancer
        .register(json!({"id": "a", "url": port.address(), "ttl": "4s", "health": health}))
        .await;
    let (mut probe, _) = with_timeout(listener.accept()).await.unwrap();
    probe.read_head().await;
    balancer.signal(Signal::STOP);
    // The length of the stall is the test's input, so there is no condition to wait for.
    sleep(Duration::from_millis(4500)).await;
    balancer.signal(Signal::CONT);
    balancer.dir.wait_for_text("log", "the balancer was stalled for").await;
    probe.send(OK).await;

    balancer.wait_for_state("a", "evicted").await;
    let lapse = "evicted: lease lapsed: not registered again within 4s";
    assert_eq!(balancer.state_history("a").await, ["healthy: passed a probe", lapse]);
    let page = scrape(&balancer).await;
    let stalled =
        page.lines().find_map(|line| line.strip_prefix("steelyard_stalled_seconds_total "));
    assert!(stalled.unwrap().parse::<f64>().unwrap() >= 4.0);
}

#[tokio::test]
async fn a_stall_of_the_balancer_lapses_no_lease_and_fails_no_probe() {
    assert_a_stall_is_not_counted(Balancer::start().await).await;
}

#[tokio::test]
async fn a_stall_of_the_only_node_lapses_no_lease_and_fails_no_probe() {
    let database = Postgres::start().await;
    let node = TestDir::new().serve(&node_config(&database.url, "one", "")).await;
    assert_a_stall_is_not_counted(node).await;
}
