//! A change made on one node takes effect on every node.

use std::collections::BTreeSet;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::net::TcpListener;

use super::*;
use crate::{
    sticky::visit,
    support::{
        http1::{GET, OK, SocketExt},
        load::Load,
        with_timeout,
    },
};

#[tokio::test]
async fn registrations_and_edits_reach_every_node() {
    let ((_database, [one, two, three]), [a, b]) =
        (three_nodes().await, ["a", "b"].map(Backend::start));
    let all = [&one, &two, &three];
    register_healthy(&all, &a).await;
    two.register(json!({"id": "b", "url": b.url(), "pool": "api"})).await;
    assert_eq!(three.call("POST /register", json!({"url": b.url(), "pool": "api"})).await.0, 200);
    three.ok("PATCH /api/pools/api", json!({"strategy": "p2c"})).await;
    one.ok("POST /api/routes", json!({"path": "/api", "pool": "api"})).await;
    two.ok("PATCH /api/servers/a", json!({"weight": 7})).await;
    wait_on_all(&all, "a", "weight", 7).await;
    wait_on_all(&all, "b", "state", "healthy").await;
    for node in all {
        assert_eq!([node.get("/").await.1, node.get("/api").await.1], ["a", "b"]);
        assert_eq!(node.ok("GET /api/pools/api", "").await["strategy"], "p2c");
        assert_eq!(node.warnings().await, "[]");
    }

    one.ok("PATCH /api/pools/api", json!({"strategy": null})).await;
    two.ok("DELETE /api/routes", "").await;
    three.ok("DELETE /api/servers/b", "").await;
    wait_on_all(&all, "b", "status", 404).await;
    for node in all {
        assert_eq!(
            (node.get("/api").await.1, node.call("GET /api/pools/api", "").await.0),
            ("a".into(), 404)
        );
    }
}

#[tokio::test]
async fn concurrent_registrations_give_every_node_the_same_list() {
    let (_database, nodes) = three_nodes().await;
    let calls = (0..120).map(|n| {
        let body = json!({"url": format!("127.0.0.1:{}", 1 + n / 3), "health": "off", "ttl": "1h"});
        nodes[n % 3].call("POST /register", body)
    });
    let statuses = Vec::from_iter(join_all(calls).await.into_iter().map(|(status, _)| status));
    assert_eq!(
        [200, 201].map(|it| statuses.iter().filter(|&&status| status == it).count()),
        [80, 40]
    );
    let orders = nodes.iter().map(async |node| {
        Vec::from_iter(node.servers().await.iter().map(|it| it["id"].to_string()))
    });
    let orders = BTreeSet::from_iter(join_all(orders).await);
    assert_eq!(Vec::from_iter(orders.iter().map(Vec::len)), [40]);
}

#[tokio::test]
async fn a_change_without_a_notification_is_still_found() {
    let (mut database, a) = (Postgres::start().await, Backend::start("a"));
    let one = node(&database.url, "one", "").await;
    register_healthy(&[&one], &a).await;
    let unannounced = "sql UPDATE steelyard_registry SET revision = revision + 1;
        DELETE FROM steelyard_servers;
        INSERT INTO steelyard_changes SELECT revision, '{a}', false FROM steelyard_registry";
    database.control(unannounced).await;
    wait_on_all(&[&one], "a", "status", 404).await;
}

#[tokio::test]
async fn cookies_and_hashes_lead_to_the_same_server_on_every_node() {
    let ((_database, nodes), backends) = (three_nodes().await, ["a", "b", "c"].map(Backend::start));
    let [one, two, three] = &nodes;
    one.ok("PATCH /api/pools/default", json!({"strategy": "uri-hash"})).await;
    for backend in &backends {
        register_healthy(&[two, three, one], backend).await;
    }
    let chosen = async |node: &Balancer| {
        join_all((0..40).map(async |key| node.get(&format!("/{key}")).await.1)).await.concat()
    };
    let first = chosen(one).await;
    assert!(["a", "b", "c"].iter().all(|name| first.contains(name)), "{first}");
    assert_eq!([chosen(two).await, chosen(three).await], [&*first; 2]);

    one.ok("PATCH /api/pools/default", json!({"strategy": "round-robin", "sticky": "on"})).await;
    one.ok("PATCH /api/servers/a", json!({"weight": 2})).await;
    wait_on_all(&[two, three], "a", "weight", 2).await;
    let (server, cookie) = visit(one, "").await;
    for node in [two, three, two, three] {
        assert_eq!(visit(node, cookie.as_ref().unwrap()).await, (server.clone(), None));
    }
}

#[tokio::test]
async fn leaving_and_draining_wait_for_the_requests_of_other_nodes() {
    let (_database, [one, two, three]) = three_nodes().await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    one.add("web", listener.local_addr().unwrap()).await;
    wait_on_all(&[&two], "web", "state", "healthy").await;
    let mut client = two.connect().await;
    client.send(GET).await;
    let (mut server, _) = with_timeout(listener.accept()).await.unwrap();

    assert_eq!(one.call("DELETE /register/web", "").await.0, 202);
    wait_on_all(&[&one, &three], "web", "busy_nodes", json!(["two"])).await;
    assert_eq!((three.get("/").await.0, one.call("DELETE /register/web", "").await.0), (503, 202));
    let late = three.run("servers drain web --wait --timeout 2s").await.unwrap_err();
    assert!(late.contains("still has requests from") && late.contains("two"), "{late}");
    server.send(OK).await;
    assert_eq!(client.read_reply().await.0, 200);
    three.run("servers drain web --wait").await.unwrap();
    wait_until("it has left", async || one.call("DELETE /register/web", "").await.0 == 204).await;
}

#[tokio::test]
async fn a_new_file_changes_its_own_node_alone_and_edits_outlast_it() {
    let (database, [old, new]) = (Postgres::start().await, ["old", "new"].map(Backend::start));
    let yaml = |name: &str, backend: &Backend| {
        let server = json!({"id": backend.name, "url": backend.url()});
        format!(
            "{{database: '{}', node: {name}, pools: {{default: {{servers: [{server}]}}}}}}",
            database.url
        )
    };
    let [one, two] = [
        TestDir::new().serve(&yaml("one", &old)).await,
        TestDir::new().serve(&yaml("two", &old)).await,
    ];
    one.ok("PATCH /api/servers/old", json!({"weight": 3})).await;
    wait_on_all(&[&one, &two], "old", "weight", 3).await;
    wait_on_all(&[&one, &two], "old", "state", "healthy").await;

    Load::during(&one.proxy, async |_| _ = one.reload(&yaml("one", &new)).await).await;
    wait_until("the difference is told", async || two.warnings().await.contains("routes on one"))
        .await;
    assert_eq!([one.joined_bodies(2).await, two.joined_bodies(2).await], ["newnew", "oldold"]);
    assert_eq!(
        (one.servers().await.len(), two.server("old").await["weight"].clone()),
        (1, json!(3))
    );

    two.reload(&yaml("two", &new)).await;
    assert_eq!(two.joined_bodies(2).await, "newnew");
    wait_until("they agree again", async || one.warnings().await == "[]").await;
    assert!(!two.run("export -c steelyard.yaml").await.unwrap().contains(r#""id": "old""#));
}

#[tokio::test]
async fn an_api_edit_stays_in_force_while_any_node_has_the_old_config_file() {
    let mut database = Postgres::start().await;
    let yaml = |name: &str, strategy: &str| {
        format!(
            "{{database: '{}', node: {name}, pools: {{default: {{strategy: {strategy}}}}}}}",
            database.url
        )
    };
    let strategy =
        async |node: &Balancer| node.ok("GET /api/pools/default", "").await["strategy"].clone();
    let old = TestDir::new().serve(&yaml("old", "random")).await;
    old.ok("PATCH /api/pools/default", json!({"strategy": "p2c"})).await;
    let new = TestDir::new().serve(&yaml("new", "latency")).await;
    new.add("later", "127.0.0.1:1").await;
    wait_on_all(&[&old], "later", "id", "later").await;
    assert_eq!([strategy(&old).await, strategy(&new).await], ["p2c", "p2c"]);

    old.crash().await;
    database
        .control(
            "sql UPDATE steelyard_nodes SET seen_at = now() - interval '2min' WHERE name = 'old'",
        )
        .await;
    wait_until("the new file applies", async || strategy(&new).await == "latency").await;
}

#[tokio::test]
async fn an_upgrade_keeps_the_node_s_name_and_fails_no_request() {
    let ((_database, [mut one, two, _three]), a) = (three_nodes().await, Backend::start("a"));
    register_healthy(&[&one, &two], &a).await;
    let mut new_process = NewProcess(None);
    Load::during(&one.proxy, async |_| {
        one.signal(Signal::USR2);
        wait_until("another process answers", async || {
            let pid = one.ok("GET /api/status", "").await["pid"].as_i64().unwrap();
            new_process.0 = Pid::from_raw(pid as i32).filter(|_| pid != i64::from(one.pid()));
            new_process.0.is_some()
        })
        .await;
    })
    .await;
    assert!(one.exit().await.success());
    two.ok("PATCH /api/servers/a", json!({"weight": 2})).await;
    wait_on_all(&[&one], "a", "weight", 2).await;
    assert_eq!(
        (two.live_nodes().await, two.cluster().await["nodes"].as_array().unwrap().len()),
        (3, 3)
    );
}

struct NewProcess(Option<Pid>);

impl Drop for NewProcess {
    fn drop(&mut self) {
        self.0.inspect(|&pid| _ = kill_process(pid, Signal::KILL));
    }
}
