//! Nodes behind PgBouncer in session mode.

use super::{startup::refusal, *};

#[tokio::test]
async fn nodes_share_a_registry_through_pgbouncer_and_outlast_a_crash_behind_it() {
    let (mut database, a) = (Postgres::start().await, Backend::start("a"));
    let url = database.control("pgbouncer").await;
    let (one, two) = tokio::join!(node(&url, "one", ""), node(&url, "two", ""));
    register_healthy(&[&one, &two], &a).await;
    let listeners = "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";
    database.wait_for(listeners, "2").await;

    database.control("crash").await;
    one.wait_for_warning("changes are refused").await;
    database.control("start").await;
    two.wait_until_writable("b").await;
    wait_on_all(&[&one], "b", "state", "healthy").await;
    assert_eq!(one.get("/").await.1, "a");

    let wrong_password = url.replace(database.password(), "wrong");
    assert!(refusal(&wrong_password, "").await.contains("check the user and the password"));
    assert!(refusal(&format!("{url}2"), "").await.contains("no such database"));
}
