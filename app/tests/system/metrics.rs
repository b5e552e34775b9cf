//! `/metrics` and `/api/stats`.

use std::process::Stdio;

use serde_json::json;
use tokio::{io::AsyncWriteExt, process::Command};

use crate::support::{
    Backend, Balancer, Port, TestDir,
    http1::{GET, OK, SocketExt, with_mock},
    with_timeout,
};

/// Returns the `/metrics` page, after checking that `promtool` accepts it.
pub async fn scrape(balancer: &Balancer) -> String {
    let page = balancer.request("GET /metrics").send().await.unwrap().text().await.unwrap();
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut promtool = promtool.spawn().expect("promtool is not on PATH; `make test` fetches it");
    promtool.stdin.take().unwrap().write_all(page.as_bytes()).await.unwrap();
    let output = with_timeout(promtool.wait_with_output()).await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    page
}

#[tokio::test]
async fn metrics_count_what_happened_and_lose_a_server_that_has_gone() {
    let (a, broken, dead) = (Backend::start("a"), Backend::failing("b", 500), Port::reserve());
    let routes = "routes: [{path: /b, pool: other, rate_limit: {window: 2/h}}]";
    let balancer = TestDir::new().serve(routes).await;
    scrape(&balancer).await;
    balancer.add("dead", dead.address()).await;
    balancer.add("a:1@x", a.url()).await;
    balancer
        .register(json!({"id": "b", "pool": "other", "url": broken.url(), "health": "off"}))
        .await;
    for path in ["/", "/", "/", "/b", "/b", "/b"] {
        balancer.get(path).await;
    }
    balancer.send_raw("GET / HTTP/1.1\r\n\r\n").await;
    balancer.wait_for_state("dead", "unhealthy").await;

    let page = scrape(&balancer).await;
    for line in [
        r#"requests_total{pool="default",code="2xx"} 3"#,
        r#"requests_total{pool="other",code="5xx"} 2"#,
        r#"requests_total{pool="other",code="4xx"} 1"#,
        r#"requests_total{pool="",code="4xx"} 1"#,
        r#"request_duration_seconds_bucket{pool="default",le="60"} 3"#,
        r#"request_duration_seconds_count{pool="other"} 3"#,
        r#"retries_total{pool="default"} 1"#,
        r#"rate_limited_total{pool="other"} 1"#,
        r#"pool_servers{pool="default",state="healthy"} 1"#,
        r#"server_state{pool="default",server="a:1@x",state="healthy"} 1"#,
        r#"server_state{pool="default",server="dead",state="healthy"} 0"#,
        r#"server_failures_total{pool="other",server="b"} 2"#,
        r#"server_duration_seconds_count{pool="other",server="b"} 2"#,
        "worker_restarts_total 0",
    ] {
        assert!(page.contains(&format!("\nsteelyard_{line}\n")), "{line} is not in\n{page}");
    }
    balancer.ok("DELETE /api/servers/b", "").await;
    balancer.ok("DELETE /api/servers/a:1@x", "").await;
    let page = scrape(&balancer).await;
    assert!(!page.contains("a:1@x") && !page.contains("\"other\""), "{page}");
    assert!(page.contains(r#"{pool="default",code="2xx"} 3"#), "a pool's count must not fall");
}

#[tokio::test]
async fn stats_give_totals_percentiles_and_every_byte() {
    let (balancer, mock) = with_mock().await;
    assert!(balancer.ok("GET /api/stats", "").await["latency_ms"]["p50"].is_null());
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    server.send(OK).await;
    let mut received = client.read_until("\r\n\r\nok").await.len();
    let upload = format!(
        "PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: 20001\r\n\r\n{}!",
        "x".repeat(20_000)
    );
    client.send(&upload).await;
    server.read_until("!").await;
    server.send(&OK.replace("200 OK", "404 No")).await;
    received += client.read_until("\r\n\r\nok").await.len();

    let stats = balancer.ok("GET /api/stats", "").await;
    assert_eq!(stats["statuses"], json!({"2xx": 1, "3xx": 0, "4xx": 1, "5xx": 0}));
    assert_eq!(
        [&stats["bytes_received"], &stats["bytes_sent"]],
        [GET.len() + upload.len(), received]
    );
    let [p50, p99] = ["p50", "p99"].map(|rank| stats["latency_ms"][rank].as_f64().unwrap());
    assert!(0.0 < p50 && p50 <= p99);
}
