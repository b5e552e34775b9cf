//! Each balancing strategy, through the proxy. The details are tested in `lb_core::balance`.

use lb_core::model::StrategyName;
use serde_json::json;

use crate::support::{
    Backend, Balancer, TestDir,
    http1::{GET, MockBackend, OK, SocketExt},
};

fn four_backends() -> [Backend; 4] {
    ["a", "b", "c", "d"].map(Backend::start)
}

async fn with_backends(
    balancer: Balancer,
    backends: impl IntoIterator<Item = &Backend>,
) -> Balancer {
    for backend in backends {
        balancer.add(backend.name, backend.url()).await;
    }
    balancer
}

/// Returns the server that answers for each of 200 keys. Each key replaces `KEY` in `request`.
async fn servers_by_key(balancer: &Balancer, request: &str) -> Vec<String> {
    let (mut client, mut servers_by_key) = (balancer.connect().await, Vec::new());
    for key in 0..200 {
        let request = request.replace("KEY", &key.to_string());
        client.send(&format!("GET {request}\r\nhost: shop.test\r\n\r\n")).await;
        servers_by_key.push(client.read_reply().await.1);
    }
    servers_by_key
}

#[tokio::test]
async fn a_strategy_is_switched_live_and_is_still_in_force_after_a_crash() {
    let backends = four_backends();
    let balancer = with_backends(Balancer::start().await, &backends).await;
    balancer.ok("PATCH /api/servers/a", "weight=5").await;
    for (strategy, order) in [
        ("smooth-weighted-round-robin", "aabacada"),
        ("round-robin", "abcdabcd"),
        ("least-connections", "abcdabcd"),
        ("weighted-round-robin", "aaaaabcd"),
    ] {
        let pool = balancer.ok("PATCH /api/pools/default", json!({"strategy": strategy})).await;
        assert_eq!(
            (&pool["strategy"], &*balancer.joined_bodies(8).await),
            (&json!(strategy), order)
        );
    }
    assert_eq!(balancer.crash_and_restart().await.joined_bodies(8).await, "aaaaabcd");
}

#[tokio::test]
async fn every_strategy_passes_over_the_same_servers_and_says_why() {
    let backends = four_backends();
    let balancer = with_backends(Balancer::start().await, &backends).await;
    for (id, edit) in [("a", "weight=0"), ("b", "backup=true"), ("d", "drain=true")] {
        balancer.ok(&format!("PATCH /api/servers/{id}"), edit).await;
    }
    // Picks are sampled, so this loop sends no more requests than an idle pool records in a row.
    for &strategy in StrategyName::BUILT_IN {
        balancer.ok("PATCH /api/pools/default", json!({"strategy": strategy})).await;
        assert_eq!(balancer.joined_bodies(1).await, "c");
        let picks = balancer.ok("GET /api/pools/default/picks", "").await;
        let pick = picks["picks"].as_array().unwrap().last().unwrap();
        assert_eq!((&pick["strategy"], &pick["chosen"]), (&json!(strategy), &json!("c")));
        assert_eq!(pick["candidates"][0]["server"], "c");
        assert!(pick["candidates"][0]["figure"].is_number(), "{pick}");
        let skipped = [("a", "zero_weight"), ("b", "backup"), ("d", "draining")];
        assert_eq!(
            pick["skipped"],
            json!(skipped.map(|(s, why)| json!({"server": s, "why": why})))
        );
    }
}

#[tokio::test]
async fn a_key_has_the_same_server_on_every_node_and_moves_only_to_a_new_server() {
    let (backends, fifth) = (four_backends(), Backend::start("e"));
    for (strategy, request) in [
        ("ip-hash", "/ HTTP/1.1\r\nx-forwarded-for: 192.0.2.KEY"),
        ("uri-hash", "/item?id=KEY HTTP/1.1"),
        ("header-hash", "/ HTTP/1.1\r\nX-Tenant: KEY"),
    ] {
        let yaml = format!(
            "trusted_proxies: [127.0.0.1]\n\
             pools: {{default: {{strategy: {strategy}, hash_header: x-tenant}}}}"
        );
        let node = with_backends(TestDir::new().serve(&yaml).await, &backends).await;
        let other = with_backends(TestDir::new().serve(&yaml).await, backends.iter().rev()).await;
        let before = servers_by_key(&node, request).await;
        assert_eq!(servers_by_key(&other, request).await, before, "{strategy}");

        let node = node.crash_and_restart().await;
        node.add("e", fifth.url()).await;
        let after = servers_by_key(&node, request).await;
        let moved: Vec<_> = after.iter().zip(&before).filter(|(new, old)| new != old).collect();
        assert!(moved.iter().all(|(new, _)| *new == "e"), "{strategy}");
        assert!((25..=55).contains(&moved.len()), "{strategy} moved {}", moved.len());
    }
}

#[tokio::test]
async fn a_server_with_a_request_in_flight_gets_nothing_while_another_is_idle() {
    for strategy in ["least-connections", "weighted-least-connections", "p2c"] {
        let balancer = Balancer::with_pool(&format!("strategy: {strategy}")).await;
        let (busy, idle) = (MockBackend::register(&balancer, "busy").await, Backend::start("idle"));
        let (mut client, mut server, _) = busy.receive(&balancer, GET).await;
        balancer.add("idle", idle.url()).await;
        for _ in 0..10 {
            assert_eq!(balancer.joined_bodies(1).await, "idle");
            balancer.wait_for_field("idle", "in_flight", 0).await;
        }
        server.send(OK).await;
        assert_eq!(client.read_reply().await.0, 200);
    }
}

#[tokio::test]
async fn latency_weighs_a_quick_failure_as_a_slow_reply() {
    let balancer = Balancer::with_pool("strategy: latency, breaker: off").await;
    let (bad, good) = (Backend::failing("bad", 500), Backend::start("good"));
    balancer.add("bad", bad.url()).await;
    // Each failure doubles the latency estimate. These raise it to minutes, which is longer than
    // the test runs.
    balancer.joined_bodies(12).await;
    balancer.add("good", good.url()).await;
    assert_eq!(balancer.count_bodies(20).await, json!({"good": 20}));
}

#[tokio::test]
async fn weights_can_be_costs_and_a_share_can_be_capped() {
    let backends = four_backends();
    let balancer = with_backends(Balancer::start().await, &backends[..3]).await;
    balancer.ok("PATCH /api/servers/a", "weight=8").await;
    balancer.ok("PATCH /api/pools/default", "max_share=50%25").await;
    assert_eq!(balancer.count_bodies(20).await, json!({"a": 10, "b": 5, "c": 5}));
    let as_costs = json!({"max_share": null, "invert_weights": true});
    balancer.ok("PATCH /api/pools/default", as_costs).await;
    assert_eq!(balancer.count_bodies(34).await, json!({"a": 2, "b": 16, "c": 16}));
}
