//! `https://` servers: another balancer, and `openssl s_server`.

use std::{process::Stdio, sync::Arc};

use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::TcpListener,
    process::{Child, Command},
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        crypto::aws_lc_rs,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
        sign::{CertifiedKey, SingleCertAndKey},
        version::{TLS12, TLS13},
    },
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

/// Writes `NAME.key`, and `NAME.pem` as signed by `ca.pem`. With no extension, as in many old
/// how-tos, the certificate is of X.509 version 1.
async fn sign_request(dir: &TestDir, name: &str, key: &str, flags: &str) {
    dir.sh_ok(&format!(
        "openssl req -new -nodes -newkey {key} -keyout {name}.key -subj /CN=old.test \
         | openssl x509 -req -CA ca.pem -CAkey ca.key -out {name}.pem {flags}"
    ))
    .await;
}

#[tokio::test]
async fn a_version_1_certificate_works_unverified_or_pinned() {
    let dir = TestDir::with_certificate().await;
    for (key, version) in [("rsa:2048", "-tls1_2"), (EC_KEY, "-tls1_2"), (EC_KEY, "-tls1_3")] {
        sign_request(&dir, "old", key, "").await;
        assert!(dir.sh("openssl x509 -in old.pem -text").await.contains("Version: 1 "));
        let (_server, url) = s_server(&dir, &format!("-cert old.pem -key old.key {version}")).await;
        let balancer = dir.serve(&pool(&url, "tls: {verify: false}")).await;
        balancer.wait_for_state("s", "healthy").await;
        assert_eq!(balancer.get("/").await.0, 200);
        balancer.reload(&pool(&url, "tls: {ca: ca.pem, server_name: old.test}")).await;
        wait_for_reason(&balancer, "X.509 version 1").await;
        balancer.reload(&pool(&url, "tls: {ca: old.pem, server_name: old.test}")).await;
        balancer.wait_for_state("s", "healthy").await;
        balancer.crash().await;
    }
}

#[tokio::test]
async fn the_advice_for_a_refused_certificate_fits_its_cause() {
    let dir = TestDir::with_certificate().await;
    let balancer = dir.serve("").await;
    let named = "subjectAltName=DNS:old.test";
    for (key, digest, extensions, advice) in [
        (EC_KEY, "sha256", "basicConstraints=CA:FALSE", "has no subjectAltName"),
        (EC_KEY, "sha256", "extendedKeyUsage=clientAuth", "not for servers"),
        (EC_KEY, "sha1", named, "weak signature"),
        ("rsa:1024", "sha256", named, "only 1024 bits"),
    ] {
        dir.write("extensions", extensions);
        sign_request(&dir, "bad", key, &format!("-{digest} -extfile extensions")).await;
        let flags = "-cert bad.pem -key bad.key -cipher DEFAULT@SECLEVEL=0";
        let (_server, url) = s_server(&dir, flags).await;
        balancer.reload(&pool(&url, "tls: {ca: ca.pem, server_name: old.test}")).await;
        wait_for_reason(&balancer, advice).await;
    }
}

#[tokio::test]
async fn a_server_that_lacks_the_key_of_its_pinned_certificate_is_refused() {
    let dir = TestDir::with_certificate().await;
    sign_request(&dir, "old", EC_KEY, "").await;
    let provider = Arc::new(aws_lc_rs::default_provider());
    let other_key = PrivateKeyDer::from_pem_file(dir.path("site.key")).unwrap();
    let mismatched = Arc::new(SingleCertAndKey::from(CertifiedKey::new(
        vec![CertificateDer::from_pem_file(dir.path("old.pem")).unwrap()],
        provider.key_provider.load_private_key(other_key).unwrap(),
    )));
    for version in [&TLS12, &TLS13] {
        let builder = ServerConfig::builder_with_provider(provider.clone());
        let builder = builder.with_protocol_versions(&[version]).unwrap().with_no_client_auth();
        let acceptor = TlsAcceptor::from(Arc::new(builder.with_cert_resolver(mismatched.clone())));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("https://{}", listener.local_addr().unwrap());
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let _ = acceptor.accept(stream).await;
            }
        });
        let balancer = dir.serve(&pool(&url, "tls: {ca: old.pem, server_name: old.test}")).await;
        wait_for_reason(&balancer, "does not sign with its certificate's key").await;
        balancer.crash().await;
    }
}
