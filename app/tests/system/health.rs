//! Probes on real sockets. The state machine's timing is tested in `lb-core`, on a paused clock.

use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::support::{
    Backend, Balancer, Port, TestDir,
    http1::{SocketExt, field},
    wait_until,
};

#[tokio::test]
async fn a_server_fails_is_evicted_and_returns_by_registering_again() {
    let (a, b) = (Backend::start("a"), Backend::start("b"));
    let balancer = Balancer::with(&[&a, &b]).await;
    a.set_probe_reply(500, "");
    assert_eq!(balancer.wait_for_state("a", "evicted").await["probing"], Value::Null);
    a.set_probe_reply(200, "");
    assert_eq!(balancer.count_bodies(4).await, json!({"b": 4}));

    balancer.register_healthy(json!({"url": a.url()})).await;
    let transitions = [
        "healthy: passed a probe",
        "unhealthy: status 500",
        "evicted: status 500",
        "pending: waiting for its first probe",
        "healthy: passed a probe",
    ];
    assert_eq!(balancer.state_history("a").await, transitions);
    wait_until("the log has the eviction", async || {
        balancer.dir.log().contains("a is evicted: status 500")
    })
    .await;
}

#[tokio::test]
async fn a_probe_is_sent_as_its_server_and_pool_describe_it() {
    let backend = Backend::start("a");
    let balancer = TestDir::new()
        .serve("pools: {default: {health: {path: /up, headers: {x-pool: one}}}}")
        .await;
    let health = json!({"method": "post", "host": "shop.test", "headers": {"X-Key": "secret"}});
    balancer.register_healthy(json!({"id": "a", "url": backend.url(), "health": health})).await;

    let probe = backend.state().probes.remove(0);
    assert_eq!((probe.method().as_str(), probe.uri().path()), ("POST", "/up"));
    let headers = ["host", "x-pool", "x-key"].map(|name| probe.headers()[name].clone());
    assert_eq!(headers, ["shop.test", "one", "secret"]);
    assert!(!balancer.server("a").await.to_string().contains("secret"));
}

#[tokio::test]
async fn each_kind_of_check_passes_or_gives_its_reason() {
    let balancer = Balancer::start().await;
    let passed = "passed a probe";
    let cases = [
        (json!({}), 404, "", passed),
        (json!({}), 500, "", "status 500"),
        (json!("/health"), 404, "", "status 404"),
        (json!("/health"), 302, "", "status 302"),
        (json!({"path": "/", "statuses": [200, "3xx"]}), 302, "", passed),
        (json!({"body_contains": "ok"}), 200, "all ok", passed),
        (json!({"body_contains": "ok"}), 200, "down", r#"body lacks "ok""#),
        (json!({"json": {"db.up": true}}), 200, r#"{"db": {"up": true}}"#, passed),
        (json!({"json": {"n": 1}}), 200, r#"{"n": 2}"#, r#"JSON field "n" is "2", not "1""#),
        (json!({"json": {"n": 1}}), 200, "<html>", "body is not JSON"),
        (json!("tcp"), 500, "", passed),
        (json!("off"), 500, "", "health checks are off"),
    ];
    let mut backends = Vec::new();
    for (health, status, body, reason) in cases {
        let backend = Backend::start("any");
        backend.set_probe_reply(status, body);
        let server = balancer.register(json!({"url": backend.url(), "health": health})).await;
        let server =
            balancer.wait_for_field(server["id"].as_str().unwrap(), "reason", reason).await;
        assert_eq!(server["state"] == "healthy", reason == passed || health == "off", "{server}");
        backends.push(backend);
    }
}

#[tokio::test]
async fn a_probe_reads_a_reply_in_any_framing() {
    let balancer = Balancer::start().await;
    let (passed, malformed) = ("passed a probe", "no valid HTTP/1 reply");
    let chunked =
        "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\nu\r\n1\r\np\r\n0\r\n\r\n";
    let long = format!("HTTP/1.0 200 OK\r\n\r\n{}up", "x".repeat(64 * 1024));
    for (reply, reason) in [
        (chunked, passed),
        ("HTTP/1.0 200 OK\r\n\r\nup", passed),
        ("HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nup", passed),
        (&long, r#"body lacks "up" in its first 64 KiB"#),
        ("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nup", malformed),
        ("SSH-2.0-up\r\n", malformed),
        ("", malformed),
    ] {
        let port = Port::reserve();
        let listener = port.listen();
        let health = json!({"body_contains": "up"});
        balancer.register(json!({"id": "a", "url": port.address(), "health": health})).await;
        let serve = async {
            loop {
                let (mut server, _) = listener.accept().await.unwrap();
                assert_eq!(field(&server.read_head().await, "connection"), Some("close"));
                // The write may fail, because a probe closes the connection once it has read
                // enough.
                let _ = server.write_all(reply.as_bytes()).await;
            }
        };
        tokio::select! {
            () = serve => {}
            _ = balancer.wait_for_field("a", "reason", reason) => {}
        }
        balancer.ok("DELETE /api/servers/a", "").await;
    }
}

#[tokio::test]
async fn a_dead_or_silent_server_gives_its_reason() {
    let (balancer, closed, silent) = (Balancer::start().await, Port::reserve(), Port::reserve());
    let _never_accepted = silent.listen();
    for (id, url, health, reason) in [
        ("http", closed.address(), json!({}), "connection refused"),
        ("tcp", closed.address(), json!("tcp"), "connection refused"),
        ("silent", silent.address(), json!({"timeout": "1s"}), "no answer in 1 s"),
    ] {
        balancer.register(json!({"id": id, "url": url, "health": health})).await;
        balancer.wait_for_field(id, "reason", reason).await;
    }
}

#[tokio::test]
async fn hanging_servers_delay_no_other() {
    let (balancer, silent, quick) = (Balancer::start().await, Port::reserve(), Backend::start("a"));
    let _never_accepted = silent.listen();
    for n in 0..100 {
        let hangs = json!({"id": n, "url": silent.address(), "health": {"timeout": "1h"}});
        balancer.register(hangs).await;
    }
    balancer.register_healthy(json!({"url": quick.url()})).await;
    wait_until("probes go on", async || quick.state().probes.len() >= 5).await;
    assert_eq!(balancer.server("0").await["reason"], "waiting for its first probe");
}

#[tokio::test]
async fn a_server_from_a_flag_is_probed_for_ever_and_cannot_be_removed() {
    let (backend, dir) = (Backend::start("a"), TestDir::new());
    backend.set_probe_reply(503, "");
    let quick = "pools: {default: {health: {backoff: {initial: 5ms, max: 10ms}, evict_after: 1}}}";
    std::fs::write(dir.path("quick.yaml"), quick).unwrap();
    let flags = format!("serve --config quick.yaml --backend {}", backend.url());
    let balancer = dir.start(&mut dir.command(&flags)).await;

    wait_until("it has failed often", async || backend.state().probes.len() >= 20).await;
    let server = balancer.register(json!({"url": backend.url(), "weight": 9})).await;
    assert_eq!((&server["state"], &server["weight"]), (&json!("unhealthy"), &json!(1)));
    let id = server["id"].as_str().unwrap();
    assert_eq!(balancer.call(&format!("DELETE /api/servers/{id}"), "").await.0, 409);
    let elsewhere = Port::reserve();
    let same_id = json!({"id": id, "url": elsewhere.address()});
    assert_eq!(balancer.call("POST /register", same_id).await.0, 409);
    backend.set_probe_reply(200, "");
    balancer.wait_for_state(id, "healthy").await;
}

#[tokio::test]
async fn a_registration_with_a_ttl_lapses() {
    let (balancer, backend) = (Balancer::start().await, Backend::start("a"));
    balancer.register_healthy(json!({"id": "a", "url": backend.url(), "ttl": "1h"})).await;
    balancer.register(json!({"id": "a", "url": backend.url(), "ttl": "100ms"})).await;
    let lapsed = balancer.wait_for_state("a", "evicted").await;
    assert_eq!(lapsed["reason"], "lease lapsed: not registered again within 100ms");
    assert_eq!(balancer.get("/").await.0, 503);
}
