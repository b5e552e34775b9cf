//! A node never has more than two backends on the server, however long they wait.

use std::process::Stdio;

use tokio::{io::AsyncWriteExt, process::Command};

use super::*;

/// Starts a node as a user that PostgreSQL allows two connections. It logs any further attempt.
async fn limited_node() -> (Postgres, Balancer) {
    let mut database = Postgres::start().await;
    let create = format!(
        "sql CREATE ROLE node LOGIN PASSWORD '{}' CONNECTION LIMIT 2;
         GRANT CREATE ON SCHEMA public TO node",
        database.password()
    );
    database.control(&create).await;
    let node = node(&database.url.replace("//lb:", "//node:"), "one", "").await;
    database.wait_for("SELECT count(*) FROM pg_stat_activity WHERE usename = 'node'", "2").await;
    (database, node)
}

async fn assert_limit_was_kept(database: &mut Postgres) {
    let refused = "query SELECT pg_read_file(current_setting('data_directory') || '.log')
                   LIKE '%too many connections%'";
    assert_eq!(database.control(refused).await, "f", "the node opened a third connection");
}

#[tokio::test]
async fn a_locked_table_leaves_no_waiting_backends() {
    let (mut database, one) = limited_node().await;
    let mut psql = Command::new("psql");
    psql.args(["-Xq", &database.url]).stdin(Stdio::piped()).kill_on_drop(true);
    let mut holder = psql.spawn().unwrap();
    let lock = b"BEGIN; LOCK steelyard_nodes;\n";
    holder.stdin.as_mut().unwrap().write_all(lock).await.unwrap();

    let waiting = "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'
                   AND usename = 'node'";
    database.wait_for(&format!("SELECT EXISTS ({waiting})"), "t").await;
    let first = database.control(&format!("query {waiting} LIMIT 1")).await;
    one.wait_for_warning("end the session that holds a lock").await;
    database.wait_for(&format!("SELECT bool_and(pid <> {first}) FROM ({waiting}) it"), "t").await;

    drop(holder.stdin.take());
    one.wait_until_writable("after").await;
    assert_limit_was_kept(&mut database).await;
}

#[tokio::test]
async fn an_absent_synchronous_standby_holds_one_backend_a_node_and_nothing_is_acknowledged() {
    let (mut database, one) = limited_node().await;
    database.set("synchronous_standby_names", "*").await;
    let (starting, url) = (TestDir::new(), database.url.clone());
    let absence = async {
        let reason = "a commit is waiting for a synchronous standby";
        one.wait_for_warning(reason).await;
        starting.wait_for_text("log", reason).await;
        for _ in 0..5 {
            assert_eq!(one.try_to_add("during").await, 503);
        }
        let waiting = "query SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
        assert_eq!(database.control(waiting).await, "2", "one for each node");
        database.control("standby").await;
    };
    let config = node_config(&url, "two", "");
    let (two, ()) = tokio::join!(starting.serve(&config), absence);

    one.wait_until_writable("after").await;
    wait_on_all(&[&two], "after", "state", "healthy").await;
    assert_eq!(one.servers().await.len(), 1);
    assert_limit_was_kept(&mut database).await;
}
