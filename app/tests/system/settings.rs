//! Pools through the API, and edits of pools and routes that are refused.

use serde_json::{Value, json};

use crate::support::{Balancer, TestDir};

#[tokio::test]
async fn a_pool_is_created_edited_stored_and_removed() {
    let balancer = Balancer::start().await;
    let settings = json!({"strategy": "leastconn", "sticky": {"ttl": "1h"}});
    assert_eq!(balancer.call("PUT /api/pools/api", settings).await.0, 201);
    let patch = json!({"sticky": {"secure": true}, "health": {"headers": {"x-key": "hunter2"}}});
    let pool = balancer.ok("PATCH /api/pools/api", patch).await;
    assert_eq!(pool["strategy"], "least-connections");
    assert_eq!(pool["sticky"], json!({"ttl": "1h", "secure": true}));
    let events = balancer.ok("GET /api/events", "").await;
    assert!(!format!("{pool}{events}{}", balancer.dir.log()).contains("hunter2"));

    let balancer = balancer.crash_and_restart().await;
    assert_eq!(balancer.ok("GET /api/pools/api", "").await, pool);
    balancer.register(json!({"id": "a", "port": 1, "pool": "api", "health": "off"})).await;
    assert_eq!(balancer.call("DELETE /api/pools/api", "").await.0, 409);
    balancer.ok("DELETE /api/servers/a", "").await;
    assert_eq!(balancer.call("DELETE /api/pools/api", "").await.0, 204);
    assert_eq!(balancer.crash_and_restart().await.call("GET /api/pools/api", "").await.0, 404);
}

#[tokio::test]
async fn a_refused_edit_names_its_field_and_changes_nothing() {
    let balancer = TestDir::new().serve("routes: [{id: first, path: /a, pool: default}]").await;
    let everything = async || -> [Value; 2] {
        [balancer.ok("GET /api/pools", "").await, balancer.ok("GET /api/routes", "").await]
    };
    let before = everything().await;
    for (route, body, status, field) in [
        ("PATCH /api/pools/default", "strategy=p2c&max_share=2", 400, Some("max_share")),
        ("PATCH /api/pools/default", "sticky.same_site=none", 400, Some("sticky")),
        ("PUT /api/pools/new", "stratgy=p2c", 400, Some("stratgy")),
        ("PUT /api/pools/new", r#"{"servers": []}"#, 400, Some("servers")),
        ("DELETE /api/pools/default", "", 409, None),
        ("POST /api/routes", "path=/b", 400, Some("body")),
        ("POST /api/routes", "regex=(&pool=a", 400, Some("regex")),
        ("POST /api/routes", "client=10.0.0.0/33&pool=a", 400, Some("client")),
        ("POST /api/routes", "split.a=-1", 400, Some("split.a")),
        ("POST /api/routes", "id=first&pool=a", 409, None),
        ("POST /api/routes?before=other", "pool=a", 404, None),
        ("PUT /api/routes/first", "id=second&pool=a", 400, Some("id")),
        ("PUT /api/routes", r#"{"routes": [{"pool": "a"}, {}]}"#, 400, Some("routes[1]")),
        ("PUT /api/routes", "", 400, Some("body")),
    ] {
        let (answered, problem) = balancer.call(route, body).await;
        assert_eq!((answered, problem["field"].as_str()), (status, field), "{route}: {problem}");
    }
    assert_eq!(everything().await, before);
}
