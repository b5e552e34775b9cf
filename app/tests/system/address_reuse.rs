//! A dead server's address is taken by another application.

use serde_json::json;

use crate::{
    nodes::{node_config, wait_on_all},
    support::{Backend, Balancer, Postgres, TestDir},
};

const ROUTES: &str = "routes: [{path: /blog, pool: blog}]";
const TAKEN: &str = "its address was taken by blog-1 while it was down; it must register again";

#[tokio::test]
async fn a_dead_server_does_not_return_through_the_app_that_took_its_address() {
    let (balancer, mut app) = (TestDir::new().serve(ROUTES).await, Backend::start("shop"));
    balancer.register_healthy(json!({"id": "shop-1", "url": app.url()})).await;
    app.stop().await;
    assert_eq!(balancer.get("/").await.0, 502);
    balancer.wait_for_state("shop-1", "unhealthy").await;

    balancer.register(json!({"id": "blog-1", "pool": "blog", "url": app.url()})).await;
    app.name = "blog";
    app.resume();
    let assert_only_the_blog_is_served = async |balancer: &Balancer| {
        balancer.wait_for_state("blog-1", "healthy").await;
        let shop = balancer.server("shop-1").await;
        assert_eq!((&shop["reason"], &shop["probing"]), (&json!(TAKEN), &json!(null)));
        assert_eq!((balancer.get("/").await.0, &*balancer.get("/blog").await.1), (503, "blog"));
    };
    assert_only_the_blog_is_served(&balancer).await;
    let balancer = balancer.crash_and_restart().await;
    assert_only_the_blog_is_served(&balancer).await;

    // A live server may be in two pools.
    balancer.register_healthy(json!({"id": "shop-1", "url": app.url()})).await;
    assert_eq!([balancer.get("/").await.0, balancer.get("/blog").await.0], [200, 200]);
}

#[tokio::test]
async fn a_node_that_has_not_noticed_the_death_accepts_the_eviction() {
    let (database, mut app) = (Postgres::start().await, Backend::start("shop"));
    let one = TestDir::new().serve(&node_config(&database.url, "one", ROUTES)).await;
    let two = TestDir::new().serve(&node_config(&database.url, "two", ROUTES)).await;
    one.register(json!({"id": "shop-1", "url": app.url(), "health": {"interval": "30d"}})).await;
    wait_on_all(&[&one, &two], "shop-1", "state", "healthy").await;
    app.stop().await;
    assert_eq!(one.get("/").await.0, 502);
    one.wait_for_state("shop-1", "unhealthy").await;

    one.register(json!({"id": "blog-1", "pool": "blog", "url": app.url()})).await;
    app.resume();
    wait_on_all(&[&one, &two], "blog-1", "state", "healthy").await;
    wait_on_all(&[&one, &two], "shop-1", "reason", TAKEN).await;
    assert_eq!([one.get("/").await.0, two.get("/").await.0], [503, 503]);
}
