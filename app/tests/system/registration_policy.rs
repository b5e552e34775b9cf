//! Which addresses and pools may be registered, and with which token. Every address here is on
//! loopback.

use serde_json::json;

use crate::{
    access::{REGISTER_TOKEN, start_with_tokens},
    support::{Backend, TestDir},
};

#[tokio::test]
async fn the_register_token_stays_in_its_pools_and_takes_no_id_from_another() {
    let yaml = "register: {token_pools: [web, api]}\n\
                pools: {web: {health: off, servers: [{id: fixed, url: '127.0.0.1:1'}]}}";
    let mut balancer = start_with_tokens(yaml).await;
    let body = |id, pool| json!({"id": id, "pool": pool, "url": "127.0.0.1:2", "health": "off"});
    balancer.register(body("vault", "secrets")).await;
    balancer.use_token(REGISTER_TOKEN);
    for (id, pool, status, field) in [
        ("a", "web", 201, None),
        ("a", "web", 200, None),
        ("a", "api", 403, Some("id")),
        ("b", "default", 403, Some("pool")),
        ("vault", "web", 403, Some("id")),
        ("fixed", "web", 403, None),
    ] {
        let (got, reply) = balancer.call("POST /register", body(id, pool)).await;
        assert_eq!((got, reply["field"].as_str()), (status, field), "{id} in {pool}");
    }
    for (id, status) in [("vault", 403), ("fixed", 403), ("a", 204), ("a", 404)] {
        assert_eq!(balancer.call(&format!("DELETE /register/{id}"), "").await.0, status, "{id}");
    }
}

#[tokio::test]
async fn only_allowed_networks_are_registered_and_a_tighter_rule_takes_servers_out() {
    let [joined, declared] = ["joined", "declared"].map(Backend::start);
    let yaml = |allow| {
        format!(
            "register: {{allow: {allow}}}\npools: {{default: {{servers: ['{}']}}}}",
            declared.url()
        )
    };
    let balancer = TestDir::new().serve(&yaml("127.0.0.1")).await;
    let (status, problem) = balancer.call("POST /register", json!({"url": "127.0.0.2:1"})).await;
    assert_eq!((status, &problem["field"]), (403, &json!("url")), "{problem}");
    for own in [&balancer.admin, &balancer.proxy, &balancer.admin.replace("127.0.0.1", "localhost")]
    {
        let (status, problem) = balancer.call("POST /register", json!({"url": own})).await;
        assert!(status == 400 && problem.to_string().contains("the balancer itself"), "{own}");
    }
    balancer.add("joined", joined.url()).await;
    crate::support::wait_until("both serve", async || balancer.joined_bodies(2).await.len() == 14)
        .await;

    balancer.reload(&yaml("[127.0.0.2/32]")).await;
    assert_eq!(balancer.count_bodies(6).await, json!({"declared": 6}));
    let reason = balancer.wait_for_state("joined", "unhealthy").await["reason"].to_string();
    assert!(reason.contains("127.0.0.1 is not in `register.allow`"), "{reason}");
    let by_name = json!({"url": joined.url().replace("127.0.0.1", "localhost")});
    assert_eq!(balancer.call("POST /register", by_name).await.0, 403);
}
