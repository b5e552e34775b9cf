//! Rate limits, through the real workers.

use futures_util::future::join_all;
use serde_json::json;

use crate::support::{
    Backend, Balancer, TestDir,
    http1::{SocketExt, field},
};

async fn start_with_backend(yaml: &str, backend: &Backend) -> Balancer {
    let balancer = TestDir::new().serve(yaml).await;
    balancer.add("a", backend.url()).await;
    balancer
}

/// Sends `count` requests at once, each on its own connection. Returns how many were allowed.
async fn count_allowed(balancer: &Balancer, count: usize, path: &str, fields: &str) -> usize {
    let request = format!("GET {path} HTTP/1.1\r\nhost: a\r\n{fields}\r\n");
    let replies = join_all((0..count).map(|_| balancer.send_raw(&request))).await;
    assert!(replies.iter().all(|(status, _)| [200, 429].contains(status)));
    replies.iter().filter(|(status, _)| *status == 200).count()
}

#[tokio::test]
async fn workers_share_one_count_and_a_refusal_says_when_to_return() {
    for limit in ["{rate: 1/h, burst: 25}", "{window: 25/h}"] {
        let a = Backend::start("a");
        let balancer = start_with_backend(&format!("rate_limit: {limit}"), &a).await;
        assert_eq!((count_allowed(&balancer, 100, "/", "").await, a.request_count()), (25, 25));
        let mut client = balancer.connect().await;
        client.send("GET / HTTP/1.1\r\nhost: a\r\nx-forwarded-for: 192.0.2.1\r\n\r\n").await;
        let head = client.read_head().await;
        let wait: u32 = field(&head, "retry-after").unwrap().parse().unwrap();
        assert!(head.starts_with("HTTP/1.1 429") && (3000..=3600).contains(&wait), "{head}");
        let stats = balancer.ok("GET /api/stats", "").await;
        assert_eq!((&stats["rate_limited"], &stats["errors"]), (&json!(76), &json!(0)));
    }
}

#[tokio::test]
async fn each_route_counts_by_its_own_key_and_through_a_reload() {
    let yaml = "
trusted_proxies: [127.0.0.1]
routes:
  - {path: /login, pool: default, rate_limit: {window: 2/h}}
  - {path: /signup, pool: default, rate_limit: {window: 2/h}}
  - {path: /api, pool: default, rate_limit: [{header: x-key, window: 3/h}, {per: route, window: 5/h}]}";
    let a = Backend::start("a");
    let balancer = start_with_backend(yaml, &a).await;
    for (path, fields, expected) in [
        ("/login", "x-forwarded-for: 192.0.2.1\r\n", 2),
        ("/login", "x-forwarded-for: 192.0.2.2\r\n", 2),
        ("/signup", "x-forwarded-for: 192.0.2.1\r\n", 2),
        ("/api", "x-key: one\r\n", 3),
        ("/api", "x-key: two\r\n", 2),
        ("/", "", 9),
    ] {
        assert_eq!(count_allowed(&balancer, 9, path, fields).await, expected, "{path} {fields}");
    }
    balancer.reload(&yaml.replace("5/h", "50/h")).await;
    assert_eq!(count_allowed(&balancer, 9, "/api", "x-key: one\r\n").await, 0);
    assert_eq!(count_allowed(&balancer, 9, "/api", "x-key: two\r\n").await, 1);
}

#[tokio::test]
async fn a_limit_set_through_the_api_holds_at_once_and_after_a_restart() {
    let a = Backend::start("a");
    let balancer = start_with_backend("", &a).await;
    balancer.ok("PUT /api/routes/all", "pool=default&rate_limit.rate=1/h&rate_limit.burst=2").await;
    assert_eq!(count_allowed(&balancer, 5, "/", "").await, 2);
    assert_eq!(count_allowed(&balancer.crash_and_restart().await, 5, "/", "").await, 2);
}
