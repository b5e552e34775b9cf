//! Registrations that race, or that meet a full registry.

use futures_util::future::join_all;
use serde_json::json;
use sqlx::Connection;

use crate::{
    restart::open_database,
    support::{Balancer, Port},
};

#[tokio::test]
async fn of_many_requests_to_add_one_new_server_exactly_one_succeeds() {
    let (balancer, port) = (Balancer::start().await, Port::reserve());
    for id in 0..10 {
        let body = |weight| json!({"id": id, "url": port.address(), "weight": weight});
        let add = |weight| balancer.call("POST /api/servers?new=true", body(weight));
        let mut replies = join_all((1..=8).map(add)).await;
        replies.sort_by_key(|(status, _)| *status);
        let statuses = Vec::from_iter(replies.iter().map(|(status, _)| *status));
        assert_eq!(statuses, [201, 409, 409, 409, 409, 409, 409, 409]);
        assert_eq!(balancer.server(&id.to_string()).await["weight"], replies[0].1["weight"]);
    }
}

#[tokio::test]
async fn the_oldest_evicted_servers_make_room_in_a_full_registry() {
    let (balancer, port) = (Balancer::start().await, Port::reserve());
    balancer.add("live", port.address()).await;
    let dir = balancer.crash().await;
    let mut database = open_database(&dir).await;
    let crash_loop = "
        WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 19999)
        INSERT INTO servers (id, position, source, registered_at, pool, url, weight, backup, drain,
                             health, labels, registration)
        SELECT 'dead-' || n, n, source, registered_at, 'looping', url, weight, backup, drain,
               health, labels, registration FROM numbers, servers;
        INSERT INTO evictions (server, evicted_at, reason, in_outage)
        SELECT id, registered_at - position, 'lease lapsed', 0 FROM servers WHERE pool = 'looping'";
    sqlx::raw_sql(crash_loop).execute(&mut database).await.unwrap();
    database.close().await.unwrap();

    let balancer = dir.start(&mut dir.command("serve --config steelyard.yaml")).await;
    for id in ["new-1", "new-2"] {
        let body = json!({"id": id, "url": port.address(), "health": "off"});
        assert_eq!(balancer.call("POST /register", body).await.0, 201);
    }
    let status = async |id| balancer.call(&format!("GET /api/servers/{id}"), "").await.0;
    let statuses = join_all(["dead-19999", "dead-19998", "dead-19997", "live"].map(status)).await;
    assert_eq!(statuses, [404, 404, 200, 200]);
    dir.wait_for_text("log", "the registry is full of servers").await;
}
