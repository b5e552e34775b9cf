//! Clients that speak TLS: curl, openssl and rustls.

use std::cell::Cell;

use futures_util::future::join_all;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::{
    Backend, Balancer, Home,
    http1::{GET, OK, Puppet, Wire, field},
    soon,
    tls::{EC, SITE},
    until,
};

async fn secure(more: &str) -> Balancer {
    Home::with_site().await.serve(&format!("tls: {{{SITE}, {more}}}")).await
}

#[tokio::test]
async fn curl_is_served_in_each_version_of_tls_and_http() {
    let (balancer, a) = (secure("").await, Backend::start("a"));
    balancer.add("a", a.url()).await;
    let (home, at) = (&balancer.home, balancer.listener(0).await);
    for tls in ["--tls-max 1.2", "--tlsv1.3"] {
        for (flag, version) in [("--http1.1", "1.1"), ("--http2", "2")] {
            let said =
                home.curl(&format!("{tls} {flag} -w ' %{{http_version}}' https://{at}")).await;
            assert_eq!(said, format!("a {version}"));
        }
    }
    assert!(a.state().requests.iter().all(|it| it.headers()["x-forwarded-proto"] == "https"));
    assert!(home.curl(&format!("http://{at}")).await.contains("speaks HTTPS"));
    let ancient = home.s_client(at, "-tls1_1 -cipher DEFAULT@SECLEVEL=0").await;
    assert!(ancient.contains("alert"), "{ancient}");
    balancer.reload(&format!("tls: {{{SITE}, min_version: 1.3}}")).await;
    assert!(home.curl(&format!("--tls-max 1.2 https://{at}")).await.contains("alert"));
    let failed = async || balancer.ok("GET /api/stats", "").await["failed_handshakes"] == 3;
    until("the failures are counted", failed).await;
}

#[tokio::test]
async fn the_certificate_is_chosen_by_name_then_wildcard_then_order() {
    let home = Home::with_site().await;
    home.issue("wild", "DNS:*.shop.test", EC, 90).await;
    home.issue("exact", "DNS:Pay.shop.test,DNS:both.test", EC, 90).await;
    home.issue("rsa", "DNS:both.test", "rsa:2048", 90).await;
    let files =
        ["site", "wild", "exact", "rsa"].map(|it| format!("{{cert: {it}.pem, key: {it}.key}}"));
    let yaml = format!("tls: {{listen: '127.0.0.1:0', certificates: [{}]}}", files.join(", "));
    let balancer = home.serve(&yaml).await;
    for (flags, chosen) in [
        ("-servername a.shop.test", "wild"),
        ("-servername PAY.shop.test", "exact"),
        ("-servername a.b.shop.test", "site"),
        ("-servername shop.test", "site"),
        ("-noservername", "site"),
        ("-servername both.test", "exact"),
        ("-servername both.test -sigalgs rsa_pss_rsae_sha256", "rsa"),
    ] {
        let said = home.s_client(balancer.listener(0).await, flags).await.replace(' ', "");
        assert!(
            said.contains(&format!("subject=CN={chosen}\n")) && said.contains("Verification:OK"),
            "{flags}: {said}"
        );
    }
}

#[tokio::test]
async fn sessions_resume_also_after_a_reload() {
    let balancer = secure("").await;
    let (home, at) = (&balancer.home, balancer.listener(0).await);
    home.write("request", "GET / HTTP/1.0\r\n\r\n");
    for flags in ["-tls1_3", "-tls1_2", "-tls1_2 -no_ticket"] {
        let first =
            home.s_client(at, &format!("{flags} -ign_eof -sess_out session <request")).await;
        balancer.ok("POST /api/reload", "").await;
        let second = home.s_client(at, &format!("{flags} -sess_in session")).await;
        assert!(first.contains("\nNew, ") && second.contains("\nReused, "), "{flags}: {second}");
    }
}

#[tokio::test]
async fn a_handshake_that_stalls_is_ended() {
    let balancer = secure("handshake_timeout: 100ms").await;
    for start in ["", "\x16\x03\x01"] {
        let mut client = TcpStream::connect(balancer.listener(0).await).await.unwrap();
        client.say(start).await;
        assert_eq!(client.hear_rest().await, "");
    }
}

#[tokio::test]
async fn plain_requests_are_redirected_but_for_challenges_and_a_trusted_proxys_https() {
    let (home, a) = (Home::with_site().await, Backend::start("a"));
    let yaml =
        |redirect| format!("trusted_proxies: [127.0.0.1]\ntls: {{{SITE}, redirect: {redirect}}}");
    let balancer = home.serve(&yaml("true")).await;
    balancer.add("a", a.url()).await;
    let location = async |target: &str, fields: &str| {
        let mut client = balancer.connect().await;
        client.say(&format!("GET {target} HTTP/1.1\r\nhost: site.test:8080\r\n{fields}\r\n")).await;
        let head = client.hear_head().await;
        field(&head, "location").unwrap_or(&head[9..12]).to_owned()
    };
    let port = balancer.listener(0).await.port();
    assert_eq!(location("//a/%2F?b", "").await, format!("https://site.test:{port}//a/%2F?b"));
    assert_eq!(location("/.well-known/acme-challenge/x", "").await, "200");
    assert_eq!(location("/", "x-forwarded-proto: https\r\n").await, "200");
    assert_eq!(home.curl(&format!("-L -d kept {}", balancer.proxy)).await, "a");
    assert_eq!(a.state().requests.last().unwrap().body(), "kept");
    balancer.reload(&yaml("443")).await;
    assert_eq!(location("/", "").await, "https://site.test/");
}

#[tokio::test]
async fn large_bodies_pipelines_and_tunnels_pass_whole() {
    let balancer = secure("").await;
    let puppet = Puppet::join(&balancer, "p").await;
    let mut client = balancer.home.connect_securely(balancer.listener(0).await).await;
    let body: Vec<u8> = (0..20_000_000_u32).map(|n| (n % 251) as u8).collect();
    let (length, mut arrived) = (body.len(), vec![0; body.len()]);
    client.say(&format!("PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: {length}\r\n\r\n")).await;
    let mut server = puppet.accept().await;
    server.hear_head().await;
    let upload = async { client.write_all(&body).await.and(client.flush().await) };
    soon(async { tokio::try_join!(upload, server.read_exact(&mut arrived)) }).await.unwrap();
    assert!(arrived == body);
    server.say(&format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n")).await;
    client.hear_head().await;
    arrived.fill(0);
    soon(async { tokio::try_join!(server.write_all(&body), client.read_exact(&mut arrived)) })
        .await
        .unwrap();
    assert!(arrived == body);

    let upgrade = "GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n";
    client.say(&[GET, GET, upgrade].concat()).await;
    for reply in [OK, OK, "HTTP/1.1 101 Go\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n"] {
        server.hear_head().await;
        server.say(reply).await;
        assert_eq!(client.hear_reply().await.0.to_string(), reply[9..12]);
    }
    client.say("ping").await;
    client.shutdown().await.unwrap();
    assert_eq!(server.hear_rest().await, "ping");
    server.say("pong").await;
    drop(server);
    let mut rest = String::new();
    // This fails unless TLS is ended in its own way.
    soon(client.read_to_string(&mut rest)).await.unwrap();
    assert_eq!(rest, "pong");
}

#[tokio::test]
async fn a_renewed_certificate_is_served_after_a_reload_and_no_connection_drops() {
    let (balancer, a) = (secure("").await, Backend::start("a"));
    balancer.add("a", a.url()).await;
    let (home, at, is_over) = (&balancer.home, balancer.listener(0).await, Cell::new(false));
    let load = (0..8).map(async |n| {
        let mut client = home.connect_securely(at).await;
        while !is_over.get() {
            client.say(GET).await;
            assert_eq!(client.hear_reply().await.0, 200);
            if n < 2 {
                client = home.connect_securely(at).await;
            }
        }
    });
    let renewal = async {
        home.issue("site", "DNS:site.test,DNS:new.test", EC, 3).await;
        assert!(home.s_client(at, "-verify_hostname new.test").await.contains("ostname mismatch"));
        balancer.ok("POST /api/reload", "").await;
        assert!(home.s_client(at, "-verify_hostname new.test").await.contains("Verification: OK"));
        // Half of a renewal leaves the last good pair in force.
        home.must("cp ca.key site.key").await;
        assert!(balancer.run("reload").await.unwrap_err().contains("does not match"));
        let so_far = a.seen();
        until("the load has gone on", async || a.seen() > so_far + 100).await;
        is_over.set(true);
    };
    tokio::join!(join_all(load), renewal);

    let status = balancer.ok("GET /api/status", "").await;
    assert_eq!(status["certificates"][0]["names"], json!(["site.test", "new.test"]));
    assert!(status["warnings"][1].to_string().contains("site.test expires in 2 days"), "{status}");
    let ends =
        home.sh("date +%s -d \"$(openssl x509 -in site.pem -noout -enddate | cut -d= -f2)\"").await;
    let line = format!(
        r#"expiry_timestamp_seconds{{setting="tls.certificates[0]",name="site.test"}} {ends}"#
    );
    assert!(crate::metrics::scrape(&balancer).await.contains(&line), "{line}");
}

#[tokio::test]
async fn the_admin_side_can_use_tls_and_leaves_plain_http_to_its_own_machine() {
    let home = Home::with_site().await;
    let balancer = home.serve("admin: {tls: {cert: site.pem, key: site.key}}").await;
    assert!(balancer.admin.starts_with("https://"));
    assert!(balancer.run("status").await.unwrap_err().contains("unknown CA; give that as --ca"));
    assert!(balancer.run("status --ca ca.pem").await.unwrap().contains("expires in 89 days"));
    let stub = home.curl(&format!("-X POST {}/api/stubs", balancer.admin)).await;
    assert!(stub.contains("stub-1"), "{stub}");
    let plain = balancer.admin.replace("https", "http");
    assert_eq!(home.curl(&format!("{plain}/healthz")).await, "ok\n");
    assert!(
        home.curl(&format!("--interface 127.0.0.2 {plain}/healthz")).await.contains("use https://")
    );
}
