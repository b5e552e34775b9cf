//! Which server gets a request.

use serde_json::json;

use crate::support::{
    Backend, Balancer, TestDir,
    http1::{GET, OK, SocketExt, with_mock},
};

fn three_backends() -> [Backend; 3] {
    ["a", "b", "c"].map(Backend::start)
}

async fn assert_unavailable(balancer: &Balancer) {
    let response = balancer.client.get(&balancer.proxy).send().await.unwrap();
    assert_eq!(response.status(), 503);
    assert_eq!(response.headers()["retry-after"], "1");
}

#[tokio::test]
async fn the_smooth_order_is_exact_whichever_worker_takes_a_request() {
    let (balancer, backends) = (Balancer::start().await, three_backends());
    for (backend, weight) in backends.iter().zip([5, 1, 1]) {
        balancer.register_healthy(json!({"url": backend.url(), "weight": weight})).await;
    }
    let mut order = String::new();
    for _ in 0..14 {
        let mut client = balancer.connect().await;
        client.send("GET / HTTP/1.0\r\n\r\n").await;
        order.extend(client.read_rest().await.pop());
    }
    assert_eq!(order, "aabacaa".repeat(2));
}

#[tokio::test]
async fn registering_again_between_requests_keeps_the_shares_and_the_state() {
    let [a, b, c] = three_backends();
    let balancer = Balancer::with(&[&a, &b, &c]).await;
    for round in 0..300 {
        // Every third round changes something, which rebuilds the pool.
        let again = json!({"url": a.url(), "labels": {"round": round / 3}});
        let (status, server) = balancer.call("POST /register", again).await;
        assert_eq!((status, &server["state"]), (200, &json!("healthy")));
        balancer.get("/").await;
    }
    assert_eq!([a, b, c].map(|backend| backend.state().requests.len()), [100; 3]);
}

#[tokio::test]
async fn a_failing_server_gets_no_traffic_on_registering_again_or_at_restart() {
    let (good, bad) = (Backend::start("good"), Backend::start("bad"));
    bad.set_probe_reply(500, "");
    let mut balancer = Balancer::with(&[&good]).await;
    for _ in 0..2 {
        for _ in 0..10 {
            balancer.register(json!({"id": "bad", "url": bad.url()})).await;
            assert_eq!(balancer.count_bodies(3).await, json!({"good": 3}));
        }
        balancer = balancer.crash_and_restart().await;
        balancer.count_bodies(10).await;
        balancer.wait_for_state("good", "healthy").await;
    }
    assert!(bad.state().requests.is_empty());
}

#[tokio::test]
async fn no_usable_server_is_a_503_with_retry_after() {
    let [a, b, _] = three_backends();
    assert_unavailable(&Balancer::start().await).await;

    let balancer = Balancer::with(&[&a, &b]).await;
    balancer.ok("PATCH /api/servers/a", json!({"weight": 0})).await;
    assert_eq!(balancer.count_bodies(6).await, json!({"b": 6}));
    balancer.ok("PATCH /api/servers/b", json!({"weight": 0})).await;
    assert_unavailable(&balancer).await;
    let stats = balancer.ok("GET /api/stats", "").await;
    assert_eq!([&stats["requests"], &stats["errors"], &stats["unserved"]], [7, 1, 1]);
}

#[tokio::test]
async fn after_a_total_outage_traffic_resumes_with_no_one_registering() {
    let [mut a, mut b, _] = three_backends();
    let mut balancer = Balancer::with(&[&a, &b]).await;
    for restart_meanwhile in [false, true] {
        a.stop().await;
        b.stop().await;
        // This request marks both servers unhealthy at once, however their probes are timed.
        balancer.get("/").await;
        for id in ["a", "b"] {
            balancer.wait_for_state(id, "evicted").await;
        }
        assert_unavailable(&balancer).await;
        if restart_meanwhile {
            balancer = balancer.crash_and_restart().await;
        }
        a.resume();
        b.resume();
        for id in ["a", "b"] {
            balancer.wait_for_state(id, "healthy").await;
        }
        assert_eq!(balancer.count_bodies(10).await, json!({"a": 5, "b": 5}));
    }
}

#[tokio::test]
async fn draining_or_removing_a_server_lets_its_request_finish() {
    for route in ["POST /api/servers/p/drain", "DELETE /api/servers/p"] {
        let (balancer, mock) = with_mock().await;
        let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
        balancer.ok(route, "").await;
        assert_unavailable(&balancer).await;
        server.send(OK).await;
        assert!(client.read_until("\r\n\r\nok").await.starts_with("HTTP/1.1 200"));
        assert_eq!(server.read_rest().await, "", "its idle connection is closed");
    }
}

#[tokio::test]
async fn a_pool_comes_with_its_first_server_and_gets_what_its_routes_match() {
    let [a, b, _] = three_backends();
    let balancer = TestDir::new().serve("routes: [{host: api.test, path: /v1, pool: api}]").await;
    let get = async |host: &str, path: &str| {
        let request = balancer.client.get(format!("{}{path}", balancer.proxy)).header("host", host);
        request.send().await.unwrap().text().await.unwrap()
    };
    balancer.register_healthy(json!({"url": a.url()})).await;
    assert_eq!(balancer.call("GET /api/pools/api", "").await.0, 404);
    assert!(get("api.test", "/v1").await.starts_with("No server"));

    balancer.register_healthy(json!({"url": b.url(), "pool": "api"})).await;
    assert_eq!(balancer.ok("GET /api/pools/api", "").await["healthy"], 1);
    assert_eq!(get("API.test:8080", "/v1/users").await, "b");
    assert_eq!(get("api.test", "/v10").await, "a");
    assert_eq!(get("www.test", "/register").await, "a", "no path is reserved");
}

#[tokio::test]
async fn the_strategy_changes_live() {
    let [a, b, _] = three_backends();
    let balancer = Balancer::with(&[&a, &b]).await;
    balancer.ok("PATCH /api/servers/a", json!({"weight": 3})).await;
    assert_eq!(balancer.count_bodies(8).await, json!({"a": 6, "b": 2}));
    balancer.ok("PATCH /api/pools/default", json!({"strategy": "roundrobin"})).await;
    assert_eq!(balancer.count_bodies(8).await, json!({"a": 4, "b": 4}));
}
