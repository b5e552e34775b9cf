//! Quotas, backups, and what a pool does when it has run out of servers.

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Backend, Balancer};

#[tokio::test]
async fn a_quota_is_exact_across_workers_then_the_backup_steps_in_then_it_is_a_503() {
    let (balancer, main, backup) =
        (Balancer::start().await, Backend::start("main"), Backend::start("spare"));
    balancer.register_healthy(json!({"url": backup.url(), "quota": "10/1h", "backup": true})).await;
    balancer.register_healthy(json!({"id": "main", "url": main.url(), "quota": "30/1d"})).await;
    join_all((0..6).map(|_| balancer.joined_bodies(5))).await;
    assert_eq!((main.request_count(), backup.request_count()), (30, 0));
    join_all((0..6).map(|_| balancer.joined_bodies(5))).await;
    assert_eq!((main.request_count(), backup.request_count()), (30, 10));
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
    balancer.joined_bodies(3).await;
    balancer.signal(Signal::TERM);
    balancer.exit().await;
    balancer.dir.serve("").await.joined_bodies(4).await;
    assert_eq!(backend.request_count(), 5);
}

#[tokio::test]
async fn when_exhausted_ignores_nothing_or_limits_or_health_too() {
    let (balancer, backend) = (Balancer::start().await, Backend::start("a"));
    balancer.register_healthy(json!({"id": "a", "url": backend.url(), "quota": "1/1d"})).await;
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
    backend.set_probe_reply(500, "");
    balancer.wait_for_state("a", "unhealthy").await;
    assert_eq!(statuses().await, [503, 503, 200]);
    balancer.ok("POST /api/servers/a/drain", "").await;
    assert_eq!(statuses().await, [503, 503, 503]);
}
