//! Quotas, backups, and what a pool does when it has run out of servers.

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Backend, Balancer};

#[tokio::test]
async fn a_quota_is_exact_across_workers_then_the_backup_steps_in_then_it_is_a_503() {
    let (balancer, main, spare) =
        (Balancer::start().await, Backend::start("main"), Backend::start("spare"));
    balancer.admit(json!({"url": spare.url(), "quota": "10/1h", "backup": true})).await;
    balancer.admit(json!({"id": "main", "url": main.url(), "quota": "30/1d"})).await;
    join_all((0..6).map(|_| balancer.order(5))).await;
    assert_eq!((main.seen(), spare.seen()), (30, 0));
    join_all((0..6).map(|_| balancer.order(5))).await;
    assert_eq!((main.seen(), spare.seen()), (30, 10));
    assert_eq!(balancer.server("main").await["quota_left"], 0);

    let refused = balancer.client.get(&balancer.proxy).send().await.unwrap();
    let wait: u32 = refused.headers()["retry-after"].to_str().unwrap().parse().unwrap();
    assert_eq!(refused.status(), 503);
    assert!((3000..=3600).contains(&wait), "{wait}");
}

#[tokio::test]
async fn a_restart_does_not_renew_a_quota() {
    let (mut balancer, backend) = (Balancer::start().await, Backend::start("a"));
    balancer.register(json!({"url": backend.url(), "quota": "5/1d", "health": "off"})).await;
    balancer.order(3).await;
    balancer.signal(Signal::TERM);
    balancer.exit().await;
    balancer.home.serve("").await.order(4).await;
    assert_eq!(backend.seen(), 5);
}

#[tokio::test]
async fn when_exhausted_sets_aside_nothing_then_limits_then_health() {
    let (balancer, backend) = (Balancer::start().await, Backend::start("a"));
    balancer.admit(json!({"id": "a", "url": backend.url(), "quota": "1/1d"})).await;
    let statuses = async || {
        let mut statuses = Vec::new();
        for policy in ["fail", "healthy", "any"] {
            balancer.ok("PATCH /api/pools/default", json!({"when_exhausted": policy})).await;
            statuses.push(balancer.get("/").await.0);
        }
        statuses
    };
    assert_eq!(statuses().await, [200, 200, 200]);
    assert_eq!(statuses().await, [503, 200, 200]);
    balancer.ok("PATCH /api/pools/default", "health.evict_after=1000").await;
    backend.answer_probes(500, "");
    balancer.until_state("a", "unhealthy").await;
    assert_eq!(statuses().await, [503, 503, 200]);
    balancer.ok("POST /api/servers/a/drain", "").await;
    assert_eq!(statuses().await, [503, 503, 503]);
}
