//! `steelyard export` and `import`, and keeping the password out of errors.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use serde_json::json;

use super::*;
use crate::{
    sticky::visit,
    support::{PROGRAM, with_timeout},
};

#[tokio::test]
async fn a_registry_moves_to_postgres_and_back_and_sticky_cookies_stay_valid() {
    let (database, [a, b]) = (Postgres::start().await, ["a", "b"].map(Backend::start));
    let (alone, url) = (Balancer::with(&[&a, &b]).await, &database.url);
    alone.ok("PATCH /api/pools/default", json!({"sticky": "on"})).await;
    alone.ok("POST /api/routes", json!({"path": "/api", "pool": "api"})).await;
    alone.ok("PATCH /api/servers/a", json!({"weight": 0.5})).await;
    let (server, cookie) = visit(&alone, "").await;
    alone.run("export first.json").await.unwrap();
    assert_eq!(
        alone.dir.path("first.json").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert!(alone.run("export first.json").await.unwrap_err().contains("--force"));
    assert!(
        alone.run(&format!("export --database {url}")).await.unwrap_err().contains("no registry")
    );

    alone.dir.sh_ok(&format!("{PROGRAM} import --database {url} <first.json")).await;
    alone
        .dir
        .sh_ok(&format!("{PROGRAM} export --database {url} | {PROGRAM} import --database back.db"))
        .await;
    assert_eq!(alone.run("export --database back.db").await.unwrap(), alone.dir.read("first.json"));

    let mut one = node(url, "one", "").await;
    wait_on_all(&[&one], &server, "state", "healthy").await;
    assert_eq!(visit(&one, &cookie.unwrap()).await, (server, None));
    assert!(one.has_event("routes_changed").await);
    let again = format!("import first.json --database {url}");
    assert!(alone.run(&again).await.unwrap_err().contains("nodes are using the database (one)"));
    one.signal(Signal::TERM);
    one.exit().await;
    assert!(alone.run(&again).await.unwrap_err().contains("--replace"));
    assert!(node(url, "new", "").await.has_event("routes_changed").await);
}

#[tokio::test]
async fn no_error_repeats_the_password() {
    let (dir, database) = (TestDir::new(), Postgres::start().await);
    let address = address_in(&database.url);
    let url = format!("postgres://me:hunter2@{address}/lb");
    let long = format!("postgres://me:hunter2{}@{address}/lb", "x".repeat(60));
    dir.write("wrong-key.yaml", &format!("listen: {long}"));
    dir.write("no-key.yaml", &format!("database {url}"));
    dir.write("list.yaml", &format!("database: [{url}]"));
    dir.write(".pgpass", "127.0.0.1:hunter2");
    dir.sh_ok("chmod 600 .pgpass").await;
    for line in [
        format!("serve --database {url}"),
        format!("serve --database {url}?pasword=hunter2"),
        format!("serve --database postgres://me@{address}/lb"),
        format!("serve {url}"),
        format!("serve --databse={url}"),
        format!("serve --backend {url}"),
        format!("serve --config {url}"),
        format!("export {url}"),
        format!("import {url}"),
        format!("backup copy.db --database {url}"),
        "check wrong-key.yaml".to_owned(),
        "check no-key.yaml".to_owned(),
        "check list.yaml".to_owned(),
    ] {
        let output =
            with_timeout(dir.command(&line).env("HOME", dir.path("")).output()).await.unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(printed.contains("error: ") && !printed.contains("hunter2"), "{line}: {printed}");
    }
}
