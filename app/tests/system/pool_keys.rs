//! The pool keys `via` and `retry.on_timeout`.

use std::process::Stdio;

use serde_json::json;
use tokio::{net::TcpStream, process::Command};

use crate::support::{
    Backend, Balancer, Port, Postgres, TestDir,
    http1::{GET, MockBackend, SocketExt, field, with_mock_and_settings},
    wait_until,
};

#[tokio::test]
async fn nginx_compresses_once_via_is_turned_off_by_the_file_or_the_api() {
    let (balancer, port) = (Balancer::start().await, Port::reusable());
    let (dir, address) = (&balancer.dir, port.address());
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} \
         http {{ {folders} access_log off; gzip on; gzip_types text/plain; \
         server {{ listen {address}; return 200 '{}'; }} }}",
        "text ".repeat(100)
    );
    dir.write("nginx.conf", &config);
    let mut nginx = Command::new("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir.path(""));
    let _nginx = nginx.stdin(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    wait_until("nginx listens", async || TcpStream::connect(address).await.is_ok()).await;
    balancer.add("nginx", address).await;
    let is_compressed = async || {
        let mut client = balancer.connect().await;
        client.send("GET / HTTP/1.1\r\nhost: a\r\naccept-encoding: gzip\r\n\r\n").await;
        field(&client.read_head().await, "content-encoding") == Some("gzip")
    };

    assert!(!is_compressed().await);
    balancer.reload("pools: {default: {via: false}}").await;
    assert!(is_compressed().await);
    assert_eq!(balancer.ok("GET /api/pools/default", "").await["via"], false);
    balancer.ok("PATCH /api/pools/default", json!({"via": true})).await;
    assert!(!is_compressed().await);
    balancer.ok("PATCH /api/pools/default", json!({"via": null})).await;
    assert!(is_compressed().await);
}

#[tokio::test]
async fn with_via_off_an_earlier_proxys_via_passes_and_a_loop_still_ends() {
    let (balancer, mock) = with_mock_and_settings("via: false").await;
    let request = "GET / HTTP/1.1\r\nhost: a\r\nvia: 1.1 edge, 1.0 cache\r\n\r\n";
    let (_client, _server, head) = mock.receive(&balancer, request).await;
    assert_eq!(field(&head, "via"), Some("1.1 edge, 1.0 cache"));

    let one = Balancer::with_pool("via: false").await;
    let other = Balancer::with_pool("via: false").await;
    one.add("other", &other.proxy).await;
    other.add("one", &one.proxy).await;
    assert_eq!(one.get("/").await.0, 508);
}

#[tokio::test]
async fn with_on_timeout_off_a_slow_get_runs_once_and_failover_remains() {
    let balancer =
        Balancer::with_pool("retry: {on_timeout: false}, timeouts: {response: 300ms}").await;
    let (refusing, spare) = (Port::reserve(), Backend::start("spare"));
    balancer.add("refusing", refusing.address()).await;
    let slow = MockBackend::register(&balancer, "slow").await;
    let spare_server = json!({"url": spare.url(), "backup": true, "health": "off"});
    balancer.register(spare_server).await;

    let (mut client, _server, _) = slow.receive(&balancer, GET).await;
    assert_eq!(client.read_reply().await.0, 504);
    assert_eq!(balancer.server("refusing").await["requests"], 1);
    assert_eq!(spare.request_count(), 0);

    balancer.ok("PATCH /api/pools/default", json!({"retry": {"on_timeout": true}})).await;
    balancer.send_raw(GET).await;
    wait_until("the request is repeated", async || spare.request_count() == 1).await;
}

#[tokio::test]
async fn an_edit_of_either_key_reaches_running_and_new_nodes() {
    let database = Postgres::start().await;
    let start = async |name| {
        TestDir::new().serve(&crate::nodes::node_config(&database.url, name, "")).await
    };
    let (one, two) = (start("one").await, start("two").await);
    let edit = json!({"via": false, "retry": {"on_timeout": false}});
    one.ok("PATCH /api/pools/default", &edit).await;
    let has_edit = async |node: &Balancer| {
        let pool = node.ok("GET /api/pools/default", "").await;
        pool["via"] == edit["via"] && pool["retry"] == edit["retry"]
    };
    wait_until("the other node has the edit", async || has_edit(&two).await).await;
    assert!(has_edit(&start("three").await).await);

    let mock = MockBackend::register(&two, "p").await;
    assert_eq!(field(&mock.receive(&two, GET).await.2, "via"), None);
}
