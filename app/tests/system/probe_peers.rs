//! Probes of real servers, of management ports, and of servers that are slow to start.

use std::process::Stdio;

use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, Command},
};

use crate::support::{
    Backend, Balancer, Port, TestDir,
    gunicorn::{Gunicorn, PEERS_DIR},
    wait_until, with_timeout,
};

const QUICK: &str = "interval: 50ms, timeout: 10s, backoff: {initial: 20ms, max: 80ms}";

/// Starts `health_server.py`, and returns it with its address.
async fn grpcio(arguments: &[&str]) -> (Child, String) {
    let mut command = Command::new("peer-python");
    command.arg(format!("{PEERS_DIR}/health_server.py")).args(arguments).kill_on_drop(true);
    let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
    let port = with_timeout(lines.next_line()).await.unwrap().unwrap();
    (process, format!("127.0.0.1:{port}"))
}

#[tokio::test]
async fn a_stock_grpcio_server_passes_the_default_probe_and_other_probes_say_what_it_lacks() {
    let (balancer, (_server, url)) = (Balancer::with_pool("protocol: h2").await, grpcio(&[]).await);
    balancer.register_healthy(json!({"id": "default", "url": url})).await;
    for (health, reason) in [
        ("/ready", "it reset the request; for a gRPC server, use `health: grpc`"),
        ("grpc", "it has no grpc.health.v1 service; add one, or remove `type: grpc`"),
    ] {
        balancer.register(json!({"id": "other", "url": url, "health": health})).await;
        balancer.wait_for_field("other", "reason", reason).await;
    }
}

#[tokio::test]
async fn a_grpc_probe_follows_the_status_of_the_server_or_of_one_service() {
    let settings = format!("protocol: h2, health: {{type: grpc, evict_after: 9999, {QUICK}}}");
    let (balancer, (mut server, url)) =
        (Balancer::with_pool(&settings).await, grpcio(&["health"]).await);
    let mut input = server.stdin.take().unwrap();
    balancer.register_healthy(json!({"id": "whole", "url": url})).await;
    let cart = balancer
        .register(json!({"id": "cart", "url": url, "health": {"service": "shop.Cart"}}))
        .await;
    assert_eq!(cart["check"], "gRPC health check of shop.Cart every 50ms");
    let unknown = r#"its gRPC health service does not know "shop.Cart"; check `health.service`"#;
    balancer.wait_for_field("cart", "reason", unknown).await;

    input.write_all(b"shop.Cart=SERVING\n").await.unwrap();
    balancer.wait_for_state("cart", "healthy").await;
    // Until `whole` has passed again, a failure would mean that `cart` had taken its address.
    let passes = async || {
        balancer.ok("GET /api/servers/whole/probes", "").await["probes"][0]["count"]
            .as_u64()
            .unwrap()
    };
    let so_far = passes().await;
    wait_until("it has passed again", async || passes().await > so_far + 2).await;
    input.write_all(b"=NOT_SERVING\n").await.unwrap();
    let whole = balancer.wait_for_state("whole", "unhealthy").await;
    assert_eq!(whole["reason"], "gRPC health is NOT_SERVING");
    let balancer = balancer.crash_and_restart().await;
    balancer.wait_for_state("cart", "healthy").await;
}

#[tokio::test]
async fn a_management_port_decides_health_and_gets_a_plain_probe() {
    let (app, management) = (Backend::start("app"), Backend::start("management"));
    let port = management.url().rsplit(':').next().unwrap().to_owned();
    let balancer =
        Balancer::with_pool(&format!("protocol: h2, send_proxy: v2, health: {{{QUICK}}}")).await;
    let add = format!("servers add {} --id a --health /primary --health-port {port}", app.url());
    balancer.run(&add).await.unwrap();
    let check = format!("GET /primary on port {port} every 50ms");
    assert_eq!(balancer.wait_for_state("a", "healthy").await["check"], check);
    assert_eq!(management.state().probes[0].headers()["host"], format!("127.0.0.1:{port}"));
    management.set_probe_reply(503, "");
    balancer.wait_for_field("a", "reason", "status 503").await;
    assert!(app.state().probes.is_empty());
}

#[tokio::test]
async fn a_health_port_cannot_lead_to_an_address_that_a_server_may_not_have() {
    let (balancer, app) = (Balancer::start().await, Backend::start("app"));
    let admin_port = balancer.admin.rsplit(':').next().unwrap();
    for url in [app.url(), app.url().replace("127.0.0.1", "localhost")] {
        let body = json!({"url": url, "health": {"port": admin_port}});
        let (status, problem) = balancer.call("POST /register", body).await;
        assert!(status == 400 && problem.to_string().contains("the balancer itself"), "{problem}");
    }
    balancer.ok("PATCH /api/pools/default", json!({"health": {"port": admin_port}})).await;
    balancer.register(json!({"id": "a", "url": app.url()})).await;
    wait_until("the probe is refused", async || {
        balancer.server("a").await["reason"].as_str().unwrap().contains("the balancer itself")
    })
    .await;
}

#[tokio::test]
async fn gunicorn_accepts_the_proxy_header_of_a_probe() {
    let server = Gunicorn::start("--proxy-protocol=auto").await;
    for version in ["v1", "v2"] {
        let balancer = Balancer::with_pool(&format!("send_proxy: {version}, health: /ready")).await;
        balancer.register_healthy(json!({"url": server.url})).await;
        assert_eq!(balancer.get("/").await, (200, "127.0.0.1".to_owned()));
    }
}

#[tokio::test]
async fn a_start_period_outlasts_the_failures_that_evict_and_the_eviction_names_it() {
    let (balancer, mut late, never) =
        (Balancer::start().await, Backend::start("late"), Port::reserve());
    late.stop().await;
    balancer.run(&format!("servers add {} --id late --start-period 1h", late.url())).await.unwrap();
    balancer.run(&format!("servers add {} --id never", never.address())).await.unwrap();
    let advice = "connection refused; if it needs longer to start, set `health.start_period`";
    assert_eq!(balancer.wait_for_state("never", "evicted").await["reason"], advice);
    wait_until("the late one has failed twice as often", async || {
        balancer.ok("GET /api/servers/late/probes", "").await["probes"][0]["count"].as_u64()
            > Some(12)
    })
    .await;
    assert_eq!(balancer.server("late").await["reason"], "still starting: connection refused");
    late.resume();
    balancer.wait_for_state("late", "healthy").await;
}

#[tokio::test]
async fn probes_that_hang_stay_within_their_descriptors_and_leave_room_for_others() {
    let (dir, silent, quick) = (TestDir::new(), Port::reserve(), Backend::start("quick"));
    let _never_accepted = silent.listen();
    let hanging =
        Vec::from_iter((0..48).map(|n| format!("{{id: h{n}, url: '{}'}}", silent.address())));
    let pool = format!(
        "health: {{timeout: 200ms, backoff: {{max: 1ms}}}}, servers: [{}]",
        hanging.join(", ")
    );
    dir.write("steelyard.yaml", &format!("pools: {{hanging: {{{pool}}}}}"));
    let balancer =
        dir.start(&mut dir.limited_command("-n 256", "serve --config steelyard.yaml")).await;
    dir.wait_for_text("log", "probes are waiting for their turn").await;
    let health = json!({"interval": "10ms", "timeout": "10s"});
    balancer.register_healthy(json!({"id": "quick", "url": quick.url(), "health": health})).await;
    wait_until("its probes go on", async || quick.state().probes.len() > 20).await;
    assert_eq!(balancer.state_history("quick").await, ["healthy: passed a probe"]);
}
