//! `https://` servers: another balancer, and `openssl s_server`.

use std::process::Stdio;

use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use crate::support::{
    Backend, Balancer, TestDir,
    tls::{EC_KEY, SITE_TLS},
    wait_until, with_timeout,
};

fn pool(url: &str, keys: &str) -> String {
    let health = "{interval: 50ms, timeout: 10s, backoff: {initial: 20ms, max: 80ms}}";
    format!("pools: {{default: {{health: {health}, servers: [{{id: s, url: '{url}'}}], {keys}}}}}")
}

async fn wait_for_reason(balancer: &Balancer, words: &str) {
    wait_until(words, async || balancer.server("s").await["reason"].to_string().contains(words))
        .await;
}

async fn s_server(dir: &TestDir, flags: &str) -> (Child, String) {
    let mut command = Command::new("openssl");
    command
        .args(["s_server", "-www", "-accept", "127.0.0.1:0"])
        .args(flags.split(' '))
        .current_dir(dir.path(""));
    let mut server =
        command.stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(server.stdout.as_mut().unwrap()).lines();
    loop {
        if let Some(address) =
            with_timeout(lines.next_line()).await.unwrap().unwrap().strip_prefix("ACCEPT ")
        {
            let url = format!("https://{address}");
            return (server, url);
        }
    }
}

#[tokio::test]
async fn a_server_is_verified_alike_for_probes_and_requests() {
    let (server_dir, a) = (TestDir::with_certificate().await, Backend::start("a"));
    let server = server_dir.serve(&format!("tls: {{{SITE_TLS}}}")).await;
    server.add("a", a.url()).await;
    let (url, ca) = (
        format!("https://{}", server.listener(0).await),
        server_dir.path("ca.pem").display().to_string(),
    );
    let balancer = TestDir::new().serve(&pool(&url, "")).await;
    wait_for_reason(&balancer, "unknown CA").await;
    balancer.reload(&pool(&url, &format!("tls: {{ca: {ca}, server_name: other.test}}"))).await;
    wait_for_reason(&balancer, "for another name").await;
    balancer.ok("PATCH /api/pools/default", "when_exhausted=any").await;
    assert_eq!((balancer.get("/").await.0, a.request_count()), (502, 0));
    assert_eq!(balancer.call("PATCH /api/pools/default", "tls.verify=false").await.0, 400);

    for protocol in ["http1", "h2"] {
        balancer
            .reload(&pool(
                &url,
                &format!("protocol: {protocol}, tls: {{ca: {ca}, server_name: site.test}}"),
            ))
            .await;
        balancer.wait_for_state("s", "healthy").await;
        assert_eq!(balancer.count_bodies(20).await, json!({"a": 20}));
        let upload =
            balancer.client.put(&balancer.proxy).body("x".repeat(3_000_000)).send().await.unwrap();
        let last = a.state().requests.pop().unwrap();
        assert_eq!((upload.status().as_u16(), last.body().len()), (200, 3_000_000));
        assert_eq!(
            last.headers()["via"].to_str().unwrap().ends_with("2 steelyard"),
            protocol == "h2"
        );
    }

    // Once the CA is no longer trusted, a pooled connection must not be reused, even with probes
    // off.
    balancer.ok("PATCH /api/pools/default", "health=off").await;
    assert_eq!(balancer.get("/").await.0, 200);
    balancer.reload(&pool(&url, "protocol: h2")).await;
    assert_eq!(balancer.get("/").await.0, 502);

    let dir = TestDir::new();
    let mut command = dir.command(&format!("serve --backend {url}"));
    let by_system = dir.start(command.env("SSL_CERT_FILE", &ca)).await;
    wait_until("the system's roots are used", async || by_system.get("/").await.1 == "a").await;
}

#[tokio::test]
async fn a_client_certificate_is_shown_to_a_server_that_asks() {
    let dir = TestDir::with_certificate().await;
    dir.issue_certificate("visitor", "DNS:visitor.test", EC_KEY, 90).await;
    let flags = "-cert site.pem -cert_chain middle.pem -key site.key -CAfile ca.pem -Verify 3 -verify_return_error";
    let (_server, url) = s_server(&dir, flags).await;
    let balancer = dir.serve(&pool(&url, "tls: {ca: ca.pem}")).await;
    wait_for_reason(&balancer, "asks for a client certificate").await;
    balancer.register(json!({"id": "bare", "url": url, "pool": "default", "health": "tcp"})).await;
    assert!(
        balancer.wait_for_state("bare", "evicted").await["reason"]
            .to_string()
            .contains("client cert")
    );
    balancer.reload(&pool(&url, "tls: {ca: ca.pem, cert: visitor.pem, key: visitor.key}")).await;
    balancer.wait_for_state("s", "healthy").await;
    let (status, page) = balancer.get("/").await;
    assert!(status == 200 && page.replace(' ', "").contains("Subject:CN=visitor"), "{page}");
}

#[tokio::test]
async fn a_self_signed_server_passes_only_as_its_own_ca_or_unverified() {
    let dir = TestDir::with_certificate().await;
    dir.sh_ok(&format!(
        "openssl req -x509 -nodes -newkey {EC_KEY} -keyout own.key -out own.pem -subj /CN=own.test"
    ))
    .await;
    let (_server, url) = s_server(&dir, "-cert own.pem -key own.key -tls1_2").await;
    let balancer = dir.serve(&pool(&url, "tls: {ca: ca.pem}")).await;
    wait_for_reason(&balancer, "self-signed").await;
    for (tls, reason) in [
        ("{ca: own.pem, server_name: own.test}", "passed"),
        ("{ca: own.pem}", "for another name"),
        ("{verify: false}", "passed"),
    ] {
        balancer.reload(&pool(&url, &format!("tls: {tls}"))).await;
        wait_for_reason(&balancer, reason).await;
    }
    dir.wait_for_text("log", "does not verify its servers").await;
    let plain = Backend::start("plain");
    balancer.reload(&pool(&plain.url().replace("http", "https"), "")).await;
    wait_for_reason(&balancer, "does not speak TLS").await;
}
