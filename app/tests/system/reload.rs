//! Reloads with SIGHUP and `steelyard reload`, under load.

use rustix::process::Signal;
use serde_json::json;

use crate::support::{
    Backend, TestDir,
    http1::{GET, MockBackend, SocketExt, field},
    load::Load,
    wait_until,
};

fn pool(servers: &[(&Backend, &str)]) -> String {
    let line = |(server, more): &(&Backend, &str)| {
        format!("{{id: {}, url: '{}', {more}}}", server.name, server.url())
    };
    format!("{{servers: [{}]}}", servers.iter().map(line).collect::<Vec<_>>().join(", "))
}

#[tokio::test]
async fn a_reload_keeps_health_counters_edits_and_open_connections() {
    let [a, b, failing] = ["a", "b", "sick"].map(Backend::start);
    failing.set_probe_reply(500, "");
    let yaml = |servers: &[_]| {
        format!(
            "pools: {{default: {}}}\nroutes: [{{host: shop.test, pool: stream}}]",
            pool(servers)
        )
    };
    let balancer = TestDir::new().serve(&yaml(&[(&a, ""), (&failing, "")])).await;
    let mock = MockBackend::register(&balancer, "p").await;
    let url = balancer.server("p").await["url"].clone();
    balancer.register(json!({"id": "p", "url": url, "pool": "stream", "health": "off"})).await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 8\r\n\r\nhalf").await;
    balancer.ok("PATCH /api/servers/a", "weight=3").await;
    let since = balancer.wait_for_state("a", "healthy").await["since"].clone();

    let load = Load::during(&balancer.proxy, async |_| {
        let changed = yaml(&[(&a, "health: tcp"), (&b, "weight: 2"), (&failing, "")]);
        balancer.dir.write("steelyard.yaml", &changed);
        balancer.signal(Signal::HUP);
        wait_until("the new server has traffic", async || b.request_count() > 0).await;
    })
    .await;
    let kept = balancer.server("a").await;
    assert_eq!(
        (&kept["since"], &kept["weight"], &kept["requests"]),
        (&since, &json!(3), &json!(a.request_count()))
    );
    assert_eq!(balancer.ok("GET /api/stats", "").await["requests"], load.answered.get() + 1);
    assert_eq!((load.closed.get(), failing.request_count()), (0, 0));
    server.send("rest").await;
    assert_eq!(client.read_reply().await.1, "halfrest");

    let balancer = balancer.crash_and_restart().await;
    assert_eq!(
        (&balancer.server("a").await["weight"], balancer.servers().await.len()),
        (&json!(3), 4)
    );
}

#[tokio::test]
async fn replacing_every_server_at_once_fails_no_request() {
    let [blue, green] = ["blue", "green"].map(Backend::start);
    let moved = format!("{{servers: [{{id: blue, url: '{}'}}]}}", green.url());
    let files = [
        (format!("pools: {{default: {}}}", pool(&[(&green, "")])), "green"),
        (format!("pools: {{default: {}}}", pool(&[(&blue, ""), (&green, "drain: true")])), "blue"),
        (format!("pools: {{default: {}}}", pool(&[(&blue, "drain: true"), (&green, "")])), "green"),
        (format!("{{pools: {{new: {}}}, routes: [{{pool: new}}]}}", pool(&[(&blue, "")])), "blue"),
        (format!("{{pools: {{new: {moved}}}, routes: [{{pool: new}}]}}"), "green"),
        (
            format!("{{pools: {{new: {}}}, routes: [{{pool: new}}]}}", pool(&[(&green, "")])),
            "green",
        ),
    ];
    let balancer = TestDir::new().serve(&files[0].0).await;
    balancer.wait_for_state("green", "healthy").await;
    Load::during(&balancer.proxy, async |_| {
        for (yaml, serves) in files.iter().cycle().take(20) {
            balancer.reload(yaml).await;
            assert_eq!(balancer.count_bodies(3).await, json!({*serves: 3}), "{yaml}");
        }
    })
    .await;
}

#[tokio::test]
async fn a_bad_file_is_reported_and_changes_nothing() {
    let a = Backend::start("a");
    let good = format!("pools: {{default: {}}}", pool(&[(&a, "")]));
    let balancer = TestDir::new().serve(&good).await;
    balancer.wait_for_state("a", "healthy").await;
    Load::during(&balancer.proxy, async |_| {
        for (yaml, cause) in [
            ("pools:\n  default:\n    stratgy: rr".to_owned(), "steelyard.yaml:3: "),
            ("access_log: no/such/folder.log".to_owned(), "cannot write the access log"),
            ("admin: {token_file: absent}".to_owned(), "admin.token_file"),
            (format!("pools: {{default: {{servers: ['{}']}}}}", balancer.admin), "balancer itself"),
        ] {
            balancer.dir.write("steelyard.yaml", &yaml);
            balancer.signal(Signal::HUP);
            balancer.dir.wait_for_text("log", cause).await;
            assert!(balancer.run("reload").await.unwrap_err().contains(cause));
            assert!(
                balancer.ok("GET /api/status", "").await["warnings"].to_string().contains(cause)
            );
        }
    })
    .await;
    assert_eq!(balancer.state_history("a").await.len(), 1);
    balancer.dir.write("steelyard.yaml", &good);
    assert_eq!(balancer.run("reload").await.unwrap(), "reloaded\n");
    assert_eq!(balancer.ok("GET /api/status", "").await["warnings"], json!([]));
    assert_eq!(balancer.reload("database: other.db").await, json!({"pending": ["database"]}));
}

#[tokio::test]
async fn the_number_of_workers_changes_and_no_connection_is_closed() {
    let (dir, a) = (TestDir::new(), Backend::start("a"));
    dir.write("steelyard.yaml", "workers: 3");
    let mut command = dir.command("serve --config steelyard.yaml");
    let balancer = dir.start(command.env_remove("STEELYARD_WORKERS")).await;
    balancer.add("a", a.url()).await;
    let load = Load::during(&balancer.proxy, async |load| {
        for workers in [5, 1, 4, 2, 6, 1] {
            balancer.reload(&format!("workers: {workers}")).await;
            assert_eq!(balancer.ok("GET /api/status", "").await["workers"], workers);
            assert!((workers..=6).contains(&balancer.thread_count("worker-")));
            load.wait_for_progress().await;
        }
    })
    .await;
    wait_until("those left over have ended", async || balancer.thread_count("worker-") == 1).await;
    let stats = balancer.ok("GET /api/stats", "").await;
    assert_eq!((load.closed.get(), &stats["requests"]), (0, &json!(load.answered.get())));
}

#[tokio::test]
async fn trust_in_a_proxy_ends_on_its_open_connection_too() {
    let balancer = TestDir::new().serve("trusted_proxies: [127.0.0.1]").await;
    let request = "GET / HTTP/1.1\r\nhost: a\r\nx-forwarded-for: 192.0.2.1\r\n\r\n";
    let mock = MockBackend::register(&balancer, "p").await;
    let (mut client, mut server, head) = mock.receive(&balancer, request).await;
    assert_eq!(field(&head, "x-real-ip"), Some("192.0.2.1"));
    server.send(crate::support::http1::OK).await;
    client.read_reply().await;
    balancer.reload("").await;
    client.send(request).await;
    assert_eq!(field(&server.read_head().await, "x-forwarded-for"), Some("127.0.0.1"));
}
