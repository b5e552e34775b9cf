//! Tests of the features that only the PostgreSQL engine has.

use super::{server::Postgres as Server, *};
use crate::{config::PostgresUrl, model::ServerId};

fn url(text: &str) -> PostgresUrl {
    let Ok(Database::Postgres(url)) = text.parse() else { panic!("not a URL") };
    url
}

async fn node(server: &Server, name: &str) -> Postgres {
    let connector = PostgresConnector::new(&url(&server.url));
    let mut node = Postgres::open(&connector, Some(node_info(name))).await.unwrap();
    node.send_heartbeat(&Heartbeat::default()).await.unwrap();
    node.read_changes().await.unwrap();
    node
}

async fn write(node: &mut Postgres, writes: &[Write]) {
    node.begin_write().await.unwrap().0.commit(writes).await.unwrap();
}

async fn error_for(text: &str) -> String {
    let connector = PostgresConnector::new(&url(text));
    let error = Store::join_with(&connector, node_info("a")).await.map(drop).unwrap_err();
    format!("{error}{}", if connector.is_transient(&error) { " (transient)" } else { "" })
}

#[tokio::test]
async fn a_change_set_is_incremental_except_after_a_gap() {
    let mut server = Server::start().await;
    let (mut a, mut b) = tokio::join!(node(&server, "a"), node(&server, "b"));
    let summary = |changes: ChangeSet| {
        let servers = changes.servers.iter().map(|(id, it)| format!("{id} {}", it.is_some()));
        (changes.is_full, changes.settings.is_some(), Vec::from_iter(servers).join(", "))
    };
    write(&mut a, &everything().1).await;
    assert_eq!(summary(b.read_changes().await.unwrap()), (false, true, "web-1 true".into()));
    assert_eq!(summary(b.read_changes().await.unwrap()), (false, false, String::new()));
    write(&mut a, &[Write::DeleteServer("old".parse().unwrap())]).await;
    assert_eq!(summary(b.read_changes().await.unwrap()), (false, false, "old false".into()));

    server.control("sql UPDATE steelyard_registry SET revision = revision + 9000").await;
    assert_eq!(summary(b.read_changes().await.unwrap()), (true, true, "web-1 true".into()));
    server.control("crash").await;
    server.control("start").await;
    assert_eq!(summary(b.begin_write().await.unwrap().1), (true, true, "web-1 true".into()));
}

#[tokio::test]
async fn a_node_that_stalls_in_a_transaction_loses_the_lock_and_writes_nothing() {
    let server = Server::start().await;
    let (mut a, mut b) = (node(&server, "a").await, node(&server, "b").await);
    let (stalled, _) = a.begin_write().await.unwrap();
    write(&mut b, &[Write::SetCookieKey(CookieKey([1; 32]))]).await;
    stalled.commit(&everything().1).await.unwrap_err();
    assert_eq!(b.load().await.unwrap().servers, []);
}

#[tokio::test]
async fn a_lease_expires_only_for_a_node_that_has_been_connected_for_all_of_it() {
    let mut server = Server::start().await;
    let (mut a, mut b) = (node(&server, "a").await, node(&server, "b").await);
    let id = record_with_every_field().id;
    write(&mut a, &everything().1[..1]).await;
    assert!(
        b.renew(&[&record_with_every_field()]).await.unwrap().is_empty(),
        "it has not read the server yet"
    );
    b.read_changes().await.unwrap();
    let expired = async |node: &mut Postgres| -> Vec<ServerId> {
        node.send_heartbeat(&Heartbeat::default()).await.unwrap();
        let (mut transaction, _) = node.begin_write().await.unwrap();
        (
            transaction.take_expired_leases(Vec::new()).await.unwrap(),
            transaction.commit(&[]).await.unwrap(),
        )
            .0
    };
    let an_hour_passes = "sql UPDATE steelyard_leases SET ends_at = now() - interval '1h';
        UPDATE steelyard_nodes SET steady_since = now() - interval '1h', seen_at = now() + interval '1h'
        WHERE name = 'a'";

    server.control(an_hour_passes).await;
    assert_eq!(expired(&mut b).await, []);
    assert_eq!(b.renew(&[&record_with_every_field()]).await.unwrap().len(), 1);
    assert_eq!(expired(&mut a).await, []);

    server.control(an_hour_passes).await;
    server.control("sql UPDATE steelyard_nodes SET seen_at = now() - interval '3s'").await;
    assert_eq!(expired(&mut a).await, []);
    server.control(an_hour_passes).await;
    assert_eq!(expired(&mut a).await, [id]);

    write(&mut b, &everything().1[..1]).await;
    assert!(
        a.read_changes().await.unwrap().servers[0].1.as_ref().unwrap().lease_expired,
        "an edit renewed it"
    );
    assert!(a.renew(&[&record_with_every_field()]).await.unwrap().is_empty());
}

#[tokio::test]
async fn a_silent_node_is_a_voter_until_the_reader_has_been_back_for_a_while() {
    let mut server = Server::start().await;
    let (mut a, _b) = (node(&server, "a").await, node(&server, "b").await);
    let mut b_is_voter = async || {
        let peers = a.send_heartbeat(&Heartbeat::default()).await.unwrap();
        peers.iter().any(|peer| !peer.is_this && peer.is_voter)
    };
    let hour_ago = "now() - interval '1h'";
    server
        .control(&format!(
            "sql UPDATE steelyard_nodes SET seen_at = {hour_ago}, steady_since = {hour_ago}"
        ))
        .await;
    assert!(b_is_voter().await);
    let steady = format!("steady_since = {hour_ago}, seen_at = now() + interval '1h'");
    server.control(&format!("sql UPDATE steelyard_nodes SET {steady} WHERE name = 'a'")).await;
    assert!(!b_is_voter().await);
}

#[tokio::test]
async fn two_nodes_of_one_name_end_up_with_a_row_each() {
    let server = Server::start().await;
    let (mut first, _second) = (node(&server, "a").await, node(&server, "a").await);
    let peers = first.send_heartbeat(&Heartbeat::default()).await.unwrap();
    let this = peers.iter().find(|peer| peer.is_this).unwrap();
    assert!(peers.len() == 2 && this.info.name.as_str().starts_with("a-"), "{peers:?}");
}

#[tokio::test]
async fn a_database_that_cannot_be_used_is_named_with_the_fix_and_no_password() {
    let mut server = Server::start().await;
    let (whole, password) = (server.url.clone(), server.password().to_owned());
    let named = |name: &str| format!("{}/{name}", whole.strip_suffix("/postgres").unwrap());
    server.control("sql CREATE DATABASE latin TEMPLATE template0 ENCODING LATIN1").await;
    node(&server, "a").await.close().await.unwrap();
    server.control("sql UPDATE steelyard_migrations SET version = 9999").await;
    let mut errors = vec![
        (error_for(&whole).await, "newer Steelyard"),
        (
            error_for(&whole.replace(&password, &format!("{password}x"))).await,
            "check the user and the password",
        ),
        (error_for(&named("none")).await, "createdb"),
        (error_for(&named("latin")).await, "UTF8"),
        (error_for(&format!("{whole}?sslmode=verify-full")).await, "sslrootcert"),
        (error_for(&format!("{whole}?target_session_attrs=standby")).await, "use read-write"),
    ];
    assert!(errors.iter().all(|(error, _)| !error.contains("(transient)")), "{errors:?}");
    server.control("stop").await;
    errors.push((
        error_for(&whole).await,
        "connection refused; check that PostgreSQL is running at that address (transient)",
    ));
    for (error, fix) in errors {
        assert!(
            error.contains(fix) && error.contains("lb@127.0.0.1") && !error.contains(&password),
            "{error}"
        );
    }
}
