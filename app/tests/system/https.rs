//! Clients that speak TLS: curl, openssl and rustls.

use std::cell::Cell;

use futures_util::{StreamExt, stream::FuturesUnordered};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::{
    Backend, Balancer, TestDir,
    http1::{GET, MockBackend, OK, SocketExt, field},
    tls::{EC_KEY, SITE_TLS},
    wait_until, with_timeout,
};

async fn start_with_tls(more: &str) -> Balancer {
    TestDir::with_certificate().await.serve(&format!("tls: {{{SITE_TLS}, {more}}}")).await
}

#[tokio::test]
async fn curl_is_served_in_each_version_of_tls_and_http() {
    let (balancer, a) = (start_with_tls("").await, Backend::start("a"));
    balancer.add("a", a.url()).await;
    let (dir, address) = (&balancer.dir, balancer.listener(0).await);
    for tls in ["--tls-max 1.2", "--tlsv1.3"] {
        for (flag, version) in [("--http1.1", "1.1"), ("--http2", "2")] {
            let printed =
                dir.curl(&format!("{tls} {flag} -w ' %{{http_version}}' https://{address}")).await;
            assert_eq!(printed, format!("a {version}"));
        }
    }
    assert!(a.state().requests.iter().all(|it| it.headers()["x-forwarded-proto"] == "https"));
    assert!(dir.curl(&format!("http://{address}")).await.contains("speaks HTTPS"));
    let tls_1_1 = dir.s_client(address, "-tls1_1 -cipher DEFAULT@SECLEVEL=0").await;
    assert!(tls_1_1.contains("alert"), "{tls_1_1}");
    balancer.reload(&format!("tls: {{{SITE_TLS}, min_version: 1.3}}")).await;
    assert!(dir.curl(&format!("--tls-max 1.2 https://{address}")).await.contains("alert"));
    let failed = async || balancer.ok("GET /api/stats", "").await["failed_handshakes"] == 3;
    wait_until("the failures are counted", failed).await;
}

#[tokio::test]
async fn the_certificate_is_chosen_by_name_then_wildcard_then_order() {
    let dir = TestDir::with_certificate().await;
    dir.issue_certificate("wild", "DNS:*.shop.test", EC_KEY, 90).await;
    dir.issue_certificate("exact", "DNS:Pay.shop.test,DNS:both.test", EC_KEY, 90).await;
    dir.issue_certificate("rsa", "DNS:both.test", "rsa:2048", 90).await;
    dir.issue_certificate("site-rsa", "DNS:site.test", "rsa:2048", 90).await;
    dir.issue_certificate("ed", "DNS:other.test", "ed25519", 90).await;
    let files = ["site", "wild", "exact", "rsa", "site-rsa", "ed"]
        .map(|it| format!("{{cert: {it}.pem, key: {it}.key}}"));
    let yaml = format!("tls: {{listen: '127.0.0.1:0', certificates: [{}]}}", files.join(", "));
    let balancer = dir.serve(&yaml).await;
    for (flags, chosen) in [
        ("-servername a.shop.test", "wild"),
        ("-servername PAY.shop.test", "exact"),
        ("-servername a.b.shop.test", "site"),
        ("-servername shop.test", "site"),
        ("-noservername", "site"),
        ("-servername both.test", "exact"),
        ("-servername both.test -sigalgs rsa_pss_rsae_sha256", "rsa"),
        ("-noservername -sigalgs rsa_pss_rsae_sha256", "site-rsa"),
        ("-noservername -tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256", "site-rsa"),
        ("-servername unknown.test -sigalgs rsa_pss_rsae_sha256", "site-rsa"),
        ("-noservername -sigalgs ed25519", "ed"),
    ] {
        let printed = dir.s_client(balancer.listener(0).await, flags).await.replace(' ', "");
        assert!(
            printed.contains(&format!("subject=CN={chosen}\n"))
                && printed.contains("Verification:OK"),
            "{flags}: {printed}"
        );
    }
}

#[tokio::test]
async fn sessions_resume_also_after_a_reload() {
    let balancer = start_with_tls("").await;
    let (dir, address) = (&balancer.dir, balancer.listener(0).await);
    dir.write("request", "GET / HTTP/1.0\r\n\r\n");
    for flags in ["-tls1_3", "-tls1_2", "-tls1_2 -no_ticket"] {
        let first =
            dir.s_client(address, &format!("{flags} -ign_eof -sess_out session <request")).await;
        balancer.ok("POST /api/reload", "").await;
        let second = dir.s_client(address, &format!("{flags} -sess_in session")).await;
        assert!(first.contains("\nNew, ") && second.contains("\nReused, "), "{flags}: {second}");
    }
}

#[tokio::test]
async fn a_handshake_that_stalls_is_ended() {
    let balancer = start_with_tls("handshake_timeout: 100ms").await;
    for start in ["", "\x16\x03\x01"] {
        let mut client = TcpStream::connect(balancer.listener(0).await).await.unwrap();
        client.send(start).await;
        assert_eq!(client.read_rest().await, "");
    }
}

#[tokio::test]
async fn plain_requests_are_redirected_except_acme_challenges_and_a_trusted_proxys_https() {
    let (dir, a) = (TestDir::with_certificate().await, Backend::start("a"));
    let yaml = |redirect| {
        format!("trusted_proxies: [127.0.0.1]\ntls: {{{SITE_TLS}, redirect: {redirect}}}")
    };
    let balancer = dir.serve(&yaml("true")).await;
    balancer.add("a", a.url()).await;
    let location = async |target: &str, fields: &str| {
        let mut client = balancer.connect().await;
        client
            .send(&format!("GET {target} HTTP/1.1\r\nhost: site.test:8080\r\n{fields}\r\n"))
            .await;
        let head = client.read_head().await;
        field(&head, "location").unwrap_or(&head[9..12]).to_owned()
    };
    let port = balancer.listener(0).await.port();
    assert_eq!(location("//a/%2F?b", "").await, format!("https://site.test:{port}//a/%2F?b"));
    assert_eq!(location("/.well-known/acme-challenge/x", "").await, "200");
    assert_eq!(location("/", "x-forwarded-proto: https\r\n").await, "200");
    assert_eq!(dir.curl(&format!("-L -d kept {}", balancer.proxy)).await, "a");
    assert_eq!(a.state().requests.last().unwrap().body(), "kept");
    balancer.reload(&yaml("443")).await;
    assert_eq!(location("/", "").await, "https://site.test/");
}

#[tokio::test]
async fn large_bodies_pipelines_and_tunnels_pass_whole() {
    let balancer = start_with_tls("").await;
    let mock = MockBackend::register(&balancer, "p").await;
    let mut client = balancer.dir.connect_tls(balancer.listener(0).await).await;
    let body: Vec<u8> = (0..20_000_000_u32).map(|n| (n % 251) as u8).collect();
    let (length, mut arrived) = (body.len(), vec![0; body.len()]);
    client.send(&format!("PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: {length}\r\n\r\n")).await;
    let mut server = mock.accept().await;
    server.read_head().await;
    let upload = async { client.write_all(&body).await.and(client.flush().await) };
    with_timeout(async { tokio::try_join!(upload, server.read_exact(&mut arrived)) })
        .await
        .unwrap();
    assert!(arrived == body);
    server.send(&format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n")).await;
    client.read_head().await;
    arrived.fill(0);
    with_timeout(async {
        tokio::try_join!(server.write_all(&body), client.read_exact(&mut arrived))
    })
    .await
    .unwrap();
    assert!(arrived == body);

    let upgrade = "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n";
    client.send(&[GET, GET, upgrade].concat()).await;
    for reply in [OK, OK, "HTTP/1.1 101 Go\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n"] {
        server.read_head().await;
        server.send(reply).await;
        assert_eq!(client.read_reply().await.0.to_string(), reply[9..12]);
    }
    client.send("ping").await;
    client.shutdown().await.unwrap();
    assert_eq!(server.read_rest().await, "ping");
    server.send("pong").await;
    drop(server);
    let mut rest = String::new();
    // This read fails unless the balancer sends a TLS close_notify.
    with_timeout(client.read_to_string(&mut rest)).await.unwrap();
    assert_eq!(rest, "pong");
}

#[tokio::test]
async fn a_renewed_certificate_is_served_after_a_reload_and_no_connection_drops() {
    let (balancer, a) = (start_with_tls("").await, Backend::start("a"));
    balancer.add("a", a.url()).await;
    let (dir, address, is_done) = (&balancer.dir, balancer.listener(0).await, Cell::new(false));
    let load = (0..8).map(async |n| {
        let mut client = dir.connect_tls(address).await;
        while !is_done.get() {
            client.send(GET).await;
            assert_eq!(client.read_reply().await.0, 200);
            if n < 2 {
                client = dir.connect_tls(address).await;
            }
        }
    });
    let renewal = async {
        dir.issue_certificate("site", "DNS:site.test,DNS:new.test", EC_KEY, 3).await;
        assert!(
            dir.s_client(address, "-verify_hostname new.test").await.contains("ostname mismatch")
        );
        balancer.ok("POST /api/reload", "").await;
        assert!(
            dir.s_client(address, "-verify_hostname new.test").await.contains("Verification: OK")
        );
        // If only the key is replaced, the last valid certificate and key stay in use.
        dir.sh_ok("cp ca.key site.key").await;
        assert!(balancer.run("reload").await.unwrap_err().contains("does not match"));
        let so_far = a.request_count();
        wait_until("the load has gone on", async || a.request_count() > so_far + 100).await;
        is_done.set(true);
    };
    tokio::join!(FuturesUnordered::from_iter(load).count(), renewal);

    let status = balancer.ok("GET /api/status", "").await;
    assert_eq!(status["certificates"][0]["names"], json!(["site.test", "new.test"]));
    assert!(status["warnings"][1].to_string().contains("site.test expires in 2 days"), "{status}");
    let expiry =
        dir.sh("date +%s -d \"$(openssl x509 -in site.pem -noout -enddate | cut -d= -f2)\"").await;
    let line = format!(
        r#"expiry_timestamp_seconds{{setting="tls.certificates[0]",name="site.test"}} {expiry}"#
    );
    assert!(crate::metrics::scrape(&balancer).await.contains(&line), "{line}");
}

#[tokio::test]
async fn the_admin_listener_can_use_tls_and_allows_plain_http_only_locally() {
    let dir = TestDir::with_certificate().await;
    let balancer = dir.serve("admin: {tls: {cert: site.pem, key: site.key}}").await;
    assert!(balancer.admin.starts_with("https://"));
    assert!(balancer.run("status").await.unwrap_err().contains("unknown CA; give that as --ca"));
    assert!(balancer.run("status --ca ca.pem").await.unwrap().contains("expires in 89 days"));
    let stub = dir.curl(&format!("-X POST {}/api/stubs", balancer.admin)).await;
    assert!(stub.contains("stub-1"), "{stub}");
    let plain = balancer.admin.replace("https", "http");
    assert_eq!(dir.curl(&format!("{plain}/healthz")).await, "ok\n");
    assert!(
        dir.curl(&format!("--interface 127.0.0.2 {plain}/healthz")).await.contains("use https://")
    );
}
