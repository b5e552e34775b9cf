//! Servers that are slow and not dead, and pools that have no healthy server.

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use crate::{
    metrics::scrape,
    support::{
        Backend, Balancer, Port, UpgradableBalancer, gunicorn::Gunicorn, http1::GET, wait_until,
    },
};

const POST: &str = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\nhi";

#[tokio::test]
async fn no_request_is_lost_when_every_server_freezes_past_the_connect_timeout() {
    let balancer = Balancer::with_pool("health: {interval: 200ms}").await;
    let servers = join_all([(); 3].map(|()| Gunicorn::start("--backlog 32"))).await;
    for (id, server) in servers.iter().enumerate() {
        balancer.register_healthy(json!({"id": id, "url": server.url})).await;
    }
    servers.iter().for_each(|server| server.signal(Signal::STOP));
    let send = |count| join_all((0..count).map(|n| balancer.send_raw([GET, POST][n % 2])));
    let (early, late) = tokio::join!(send(114), async {
        for id in ["0", "1", "2"] {
            balancer.wait_for_state(id, "unhealthy").await;
        }
        let thaw = async {
            wait_until("connects to every server have timed out", async || {
                balancer.servers().await.iter().all(|server| server["failures"] != 0)
            })
            .await;
            servers.iter().for_each(|server| server.signal(Signal::CONT));
        };
        tokio::join!(send(12), thaw).0
    });
    let lost = Vec::from_iter(early.iter().chain(&late).filter(|(status, _)| *status != 200));
    assert!(lost.is_empty(), "{lost:?}");
}

#[tokio::test]
async fn requests_wait_for_a_busy_single_worker_and_skip_a_server_that_fails_its_probe() {
    let health = "health: {interval: 50ms, backoff: {initial: 20ms, max: 40ms}, evict_after: 1}";
    let (balancer, busy) = (Balancer::with_pool(health).await, Gunicorn::start("").await);
    let failing = Backend::start("failing");
    failing.set_probe_reply(500, "");
    balancer.register(json!({"id": "failing", "url": failing.url()})).await;
    balancer.register_healthy(json!({"id": "busy", "url": busy.url})).await;
    balancer.register(json!({"id": "busy", "url": busy.url, "health": {"timeout": "300ms"}})).await;

    let (held, others) = tokio::join!(balancer.get("/hold"), async {
        busy.dir.wait_for_text("holding", "yes").await;
        wait_until("it has timed out more often than would evict it", async || {
            balancer.server("busy").await["probing"]["failures"].as_u64() > Some(1)
        })
        .await;
        assert_eq!(balancer.server("busy").await["state"], "unhealthy");
        let release = async {
            balancer.wait_for_field("busy", "in_flight", 4).await;
            assert!(scrape(&balancer).await.contains("pool_slow_servers{pool=\"default\"} 1\n"));
            let warnings = balancer.ok("GET /api/status", "").await["warnings"].to_string();
            assert!(warnings.contains("go to those that only time out"), "{warnings}");
            busy.dir.write("release", "");
        };
        tokio::join!(join_all([(); 3].map(|()| balancer.get("/"))), release).0
    });
    assert_eq!(Vec::from_iter(others.iter().chain([&held]).map(|reply| reply.0)), [200; 4]);
    assert_eq!(failing.request_count(), 0);
    let picks = balancer.ok("GET /api/pools/default/picks", "").await.to_string();
    assert!(picks.contains("those that only time out were used"), "{picks}");
}

#[tokio::test]
async fn a_slow_server_gets_nothing_beside_a_healthy_one_and_is_evicted() {
    let (good, silent) = (Backend::start("good"), Port::reserve());
    let (balancer, _never_accepted) = (Balancer::with(&[&good]).await, silent.listen());
    balancer
        .register(json!({"id": "slow", "url": silent.address(), "health": {"timeout": "50ms"}}))
        .await;
    wait_until("it is evicted", async || {
        assert_eq!(balancer.get("/").await.1, "good");
        balancer.server("slow").await["state"] == "evicted"
    })
    .await;
}

#[tokio::test]
async fn a_slow_server_stays_in_use_through_an_upgrade() {
    let ((upgradable, _systemd), silent) = (UpgradableBalancer::start().await, Port::reserve());
    let (balancer, _never_accepted) = (&upgradable.0, silent.listen());
    let body =
        |timeout| json!({"id": "a", "url": silent.address(), "health": {"timeout": timeout}});
    balancer.register(body("50ms")).await;
    balancer.wait_for_field("a", "reason", "no answer in 50 ms").await;
    // No probe of the new process ends during the test, so it knows only what it is told.
    balancer.register(body("1h")).await;
    upgradable.upgrade().await;
    assert!(scrape(balancer).await.contains("pool_slow_servers{pool=\"default\"} 1\n"));
}

#[tokio::test]
async fn requests_bring_a_returning_server_back_without_its_backoff_and_evict_none_sooner() {
    let health = "health: {timeout: 10s, backoff: {initial: 1h, max: 1h}, evict_after: 1}";
    let (balancer, mut server) = (Balancer::with_pool(health).await, Backend::start("a"));
    balancer.register_healthy(json!({"id": "a", "url": server.url()})).await;
    server.stop().await;
    wait_until("extra probes have failed", async || {
        assert_ne!(balancer.get("/").await.0, 200);
        let runs = balancer.ok("GET /api/servers/a/probes", "").await;
        runs["probes"][0]["failure"].is_string() && runs["probes"][0]["count"].as_u64() > Some(2)
    })
    .await;
    assert_eq!(balancer.server("a").await["state"], "unhealthy");
    server.resume();
    wait_until("it serves again", async || balancer.get("/").await.0 == 200).await;
}
