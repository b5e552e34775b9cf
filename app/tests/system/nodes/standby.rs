//! A node uses only a primary, wherever its address leads.

use super::{libpq::export, relay::Relay, *};

/// Starts a standby that applies nothing more.
async fn lagging_standby(primary: &mut Postgres) -> String {
    let url = primary.control("standby").await;
    TestDir::new().sh_ok(&format!("psql -Xqc 'SELECT pg_wal_replay_pause()' {url}")).await;
    url
}

#[tokio::test]
async fn a_node_goes_on_from_memory_until_its_address_leads_to_a_primary() {
    let (mut database, a) = (Postgres::start().await, Backend::start("a"));
    let relay = Relay::to(&database.url).await;
    let one = node(&relay.url, "one", "").await;
    let standby = lagging_standby(&mut database).await;
    register_healthy(&[&one], &a).await;

    relay.redirect(&standby);
    one.wait_for_warning("it is a standby").await;
    assert_eq!((one.get("/").await, one.try_to_add("b").await), ((200, "a".to_owned()), 503));

    relay.redirect(&database.url);
    one.wait_until_writable("b").await;
    assert_eq!(one.get("/").await, (200, "a".to_owned()));
    assert_eq!(one.state_history("a").await.len(), 1, "it only ever became healthy");
}

#[tokio::test]
async fn with_several_hosts_a_node_follows_the_primary_and_an_export_may_use_a_standby() {
    let (mut database, dir) = (Postgres::start().await, TestDir::new());
    drop(node(&database.url, "one", "").await);
    let (standby, primary) = (database.control("standby").await, address_in(&database.url));
    let both = database.url.replace(primary, &format!("{},{primary}", address_in(&standby)));
    let one = node(&both, "one", "").await;
    assert_eq!(one.try_to_add("before").await, 201);

    for (url, target, is_found) in [
        (&standby, "any", true),
        (&standby, "read-only", true),
        (&standby, "read-write", false),
        (&standby, "primary", false),
        (&database.url, "standby", false),
        (&database.url, "prefer-standby", true),
    ] {
        let exported = export(&dir, &format!("{url}?target_session_attrs={target}"), "").await;
        assert_eq!(exported.is_ok(), is_found, "{target}: {exported:?}");
    }

    database.control("stop").await;
    one.wait_for_warning("no host can be used").await;
    database.control("promote").await;
    one.wait_until_writable("after").await;
    assert_eq!(one.servers().await.len(), 2);
}
