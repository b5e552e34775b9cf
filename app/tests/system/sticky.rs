//! Sticky sessions.

use serde_json::json;

use crate::support::{Backend, Balancer, TestDir};

/// Sends a request with `cookie`. Returns the server that answered, and the name and value of any
/// cookie that the reply sets.
pub async fn visit(balancer: &Balancer, cookie: &str) -> (String, Option<String>) {
    let reply = balancer.client.get(&balancer.proxy).header("cookie", cookie).send().await.unwrap();
    let set = reply.headers().get("set-cookie").map(|line| line.to_str().unwrap());
    let pair = set.map(|line| line.split(';').next().unwrap().to_owned());
    (reply.text().await.unwrap(), pair)
}

#[tokio::test]
async fn a_cookie_outlasts_a_crash_and_gives_way_when_its_server_dies() {
    let balancer = Balancer::with_pool("sticky: {name: route, ttl: 1h}").await;
    let (first, mut second) = (Backend::start("first"), Backend::start("second"));
    balancer.add("first", first.url()).await;
    balancer.add("second", second.url()).await;
    visit(&balancer, "").await;
    let cookie = visit(&balancer, "").await.1.unwrap();
    assert!(cookie.starts_with("route=") && !cookie.contains("second"), "{cookie}");

    let balancer = balancer.crash_and_restart().await;
    for _ in 0..4 {
        assert_eq!(visit(&balancer, &format!("a=b; {cookie}")).await, ("second".into(), None));
    }

    second.stop().await;
    let (server, renewed) = visit(&balancer, &cookie).await;
    assert_eq!(server, "first");
    assert_eq!(visit(&balancer, &renewed.unwrap()).await, (server, None));
}

#[tokio::test]
async fn a_cookie_from_another_database_is_replaced() {
    let backend = Backend::start("a");
    let (ours, theirs) =
        (Balancer::with_pool("sticky: on").await, Balancer::with_pool("sticky: on").await);
    ours.add("a", backend.url()).await;
    theirs.add("a", backend.url()).await;
    let cookie = visit(&theirs, "").await.1.unwrap();
    assert_eq!(visit(&theirs, &cookie).await.1, None);
    assert!(visit(&ours, &cookie).await.1.is_some());
}

#[tokio::test]
async fn a_client_stays_on_its_side_of_a_split() {
    let yaml = "pools: {canary: {sticky: on}, stable: {sticky: on}}\n\
                routes: [{split: {canary: 1, stable: 1}}]";
    let balancer = TestDir::new().serve(yaml).await;
    let backends = ["canary", "stable"].map(Backend::start);
    for backend in &backends {
        balancer.register_healthy(json!({"url": backend.url(), "pool": backend.name})).await;
    }
    let clients = [visit(&balancer, "").await, visit(&balancer, "").await];
    assert_ne!(clients[0].0, clients[1].0);
    for (side, cookie) in clients {
        for _ in 0..4 {
            assert_eq!(visit(&balancer, cookie.as_ref().unwrap()).await, (side.clone(), None));
        }
    }
}
