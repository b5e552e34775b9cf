//! Outages of a node, of the database, or of the network between them.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    time::{Duration, Instant},
};

use serde_json::json;

use super::{relay::Relay, *};
use crate::support::load::Load;

#[tokio::test]
async fn under_load_a_node_is_killed_and_the_database_crashes_and_nothing_is_lost() {
    let ((mut database, [one, two, three]), [a, b]) =
        (three_nodes().await, ["a", "b"].map(Backend::start));
    register_healthy(&[&one, &two, &three], &a).await;
    register_healthy(&[&two, &three, &one], &b).await;
    let (acknowledged, is_done) = (RefCell::new(BTreeSet::new()), Cell::new(false));
    let keep_registering = async |name: &str, node: &Balancer| {
        for n in (0..5000).take_while(|_| !is_done.get()) {
            let id = format!("{name}-{n}");
            let body = json!({"id": id, "url": "127.0.0.1:1", "pool": "idle", "health": "off"});
            let Ok(reply) = node.request("POST /register").json(&body).send().await else { return };
            match reply.status().as_u16() {
                201 => _ = acknowledged.borrow_mut().insert(id),
                status => assert_eq!(status, 503),
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let more_are_acknowledged_by = async |name: &str| {
        let count = || acknowledged.borrow().iter().filter(|id| id.starts_with(name)).count();
        let so_far = count();
        wait_until("more are acknowledged", async || count() > so_far + 10).await;
    };
    let scenario = async |load: &Load| {
        more_are_acknowledged_by("three").await;
        three.signal(rustix::process::Signal::KILL);
        more_are_acknowledged_by("one").await;
        database.control("crash").await;
        two.wait_for_warning("changes are refused").await;
        load.wait_for_progress().await;
        database.control("start").await;
        more_are_acknowledged_by("one").await;
        more_are_acknowledged_by("two").await;
        is_done.set(true);
    };
    let under_load =
        Load::during(&one.proxy, async |_| _ = Load::during(&two.proxy, scenario).await);
    tokio::join!(
        under_load,
        keep_registering("one", &one),
        keep_registering("two", &two),
        keep_registering("three", &three)
    );

    let (three, acknowledged) = (three.crash_and_restart().await, acknowledged.take());
    for node in [&one, &two, &three] {
        wait_until("it has every registration", async || {
            let listed =
                node.servers().await.into_iter().map(|it| it["id"].as_str().unwrap().to_owned());
            acknowledged.is_subset(&listed.collect())
        })
        .await;
        assert!(!node.dir.log().contains(database.password()));
    }
}

#[tokio::test]
async fn with_the_database_down_only_writes_fail_and_no_lease_lapses() {
    let ((mut database, [one, two, _three]), [a, mut b]) =
        (three_nodes().await, ["a", "b"].map(Backend::start));
    let leased = json!({"id": "a", "url": a.url(), "ttl": "5s"});
    register_healthy(&[&one, &two], &b).await;
    one.register(leased.clone()).await;
    wait_on_all(&[&one, &two], "a", "state", "healthy").await;
    database.control("stop").await;
    let stopped = Instant::now();

    b.stop().await;
    wait_on_all(&[&one, &two], "b", "state", "unhealthy").await;
    wait_until("the lease would have lapsed", async || {
        let (status, problem) = one.call("POST /register", &leased).await;
        let detail = problem["detail"].as_str().unwrap();
        assert!(
            status == 503
                && detail.starts_with("nothing was changed, because database postgres://lb@"),
            "{detail}"
        );
        assert_eq!(two.get("/").await, (200, "a".to_owned()));
        stopped.elapsed() > Duration::from_secs(6)
    })
    .await;
    assert_eq!(one.server("b").await["state"], "unhealthy", "one node evicted it alone");
    one.ok("POST /api/reload", "").await;
    for path in ["/", "/nodes", "/api/status"] {
        let page = one.request(&format!("GET {path}")).send().await.unwrap().text().await.unwrap();
        assert!(page.contains("connection refused; check that PostgreSQL is running"), "{page}");
        assert!(!page.contains(database.password()));
    }

    database.control("start").await;
    wait_until("writes work again", async || two.call("POST /register", &leased).await.0 == 200)
        .await;
    assert!(!one.state_history("a").await.concat().contains("evicted"));
    wait_on_all(&[&one, &two], "b", "state", "evicted").await;
    assert_eq!(two.warnings().await, "[]");
    assert!(!one.dir.log().contains(database.password()));
}

#[tokio::test]
async fn a_node_that_is_cut_off_from_the_database_catches_up() {
    let (mut database, [a, b]) = (Postgres::start().await, ["a", "b"].map(Backend::start));
    let relay = Relay::to(&database.url).await;
    let (one, two) = (node(&database.url, "one", "").await, node(&relay.url, "two", "").await);
    register_healthy(&[&one, &two], &a).await;
    relay.cut(true);
    register_healthy(&[&one], &b).await;
    one.ok("DELETE /api/servers/a", "").await;
    let (status, problem) = two.call("POST /register", json!({"id": "a", "url": a.url()})).await;
    assert!(
        status == 503 && problem["detail"].to_string().contains("no answer in 5 s"),
        "{problem}"
    );
    assert_eq!(
        (two.get("/").await.1, two.cluster().await["nodes"][1]["state"].clone()),
        ("a".into(), json!("cut_off"))
    );

    relay.cut(false);
    wait_on_all(&[&two], "b", "state", "healthy").await;
    assert_eq!(two.joined_bodies(2).await, "bb");
    // The relay still holds the connections that were cut, so the node has to end their backends.
    let backends = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'steelyard'";
    let listeners = format!("{backends} AND query IN ('LISTEN \"steelyard\"', 'SELECT')");
    database.wait_for(&format!("SELECT ({backends}), ({listeners})"), "4|2").await;
}

#[tokio::test]
async fn a_database_that_has_been_emptied_is_not_followed() {
    let (mut database, a) = (Postgres::start().await, Backend::start("a"));
    let one = node(&database.url, "one", "").await;
    register_healthy(&[&one], &a).await;
    database.control("sql DROP SCHEMA public CASCADE; CREATE SCHEMA public").await;
    one.wait_for_warning("restore Steelyard's tables").await;
    let _two = node(&database.url, "two", "").await;
    one.wait_for_warning("another registry").await;
    assert_eq!(one.get("/").await.1, "a");
}
