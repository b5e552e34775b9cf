//! URLs, variables and files mean what they mean to libpq, with psql as the reference.

use tokio::process::Command;

use super::*;
use crate::support::{Port, with_timeout};

/// Gives `command` the home folder `dir`, and `variables`, which is a list of `NAME=value`.
pub fn in_home<'a>(command: &'a mut Command, dir: &TestDir, variables: &str) -> &'a mut Command {
    command.env("HOME", dir.path(""));
    command.envs(variables.split_whitespace().map(|pair| pair.split_once('=').unwrap()))
}

/// Returns what the command wrote to stderr, as an error if it failed.
async fn run(mut command: Command, dir: &TestDir, variables: &str) -> Result<String, String> {
    let output = with_timeout(in_home(&mut command, dir, variables).output()).await.unwrap();
    let printed = String::from_utf8(output.stderr).unwrap();
    if output.status.success() { Ok(printed) } else { Err(printed) }
}

pub async fn export(dir: &TestDir, url: &str, variables: &str) -> Result<String, String> {
    run(dir.command(&format!("export --database {url}")), dir, variables).await
}

/// Checks that psql and Steelyard both read the registry, or both fail. On a failure, Steelyard's
/// message must contain the expected text.
pub async fn assert_like_psql(
    dir: &TestDir,
    url: &str,
    variables: &str,
    expected: Result<(), &str>,
) {
    let mut psql = dir.configure(Command::new("psql"), "-Xw");
    psql.args(["-c", "TABLE steelyard_registry", url]).env("PATH", std::env::var("PATH").unwrap());
    let (reference, own) = tokio::join!(run(psql, dir, variables), export(dir, url, variables));
    assert_eq!(reference.is_ok(), expected.is_ok(), "psql, {url} {variables}: {reference:?}");
    match (&own, expected) {
        (Ok(_), Ok(())) => {}
        (Err(printed), Err(text)) if printed.contains(text) => {}
        _ => panic!("{url} {variables}: expected {expected:?}, and got {own:?}"),
    }
}

/// A database that holds an empty registry.
pub async fn database_with_registry() -> Postgres {
    let database = Postgres::start().await;
    node(&database.url, "one", "").await;
    database
}

#[tokio::test]
async fn each_form_of_url_reaches_the_server_that_psql_reaches() {
    let (mut database, dir) = (database_with_registry().await, TestDir::new());
    let folder = database.control("query SHOW data_directory").await;
    database.control(&format!("sql ALTER SYSTEM SET unix_socket_directories = '{folder}'")).await;
    database.control("sql CREATE ROLE \"a@b\" SUPERUSER LOGIN PASSWORD 'c+d e'").await;
    database.restart_with(&dir, &[]).await;
    let (url, password) = (&database.url, database.password());
    let (address, closed) = (address_in(url), Port::reserve());
    let (port, closed) = (address.split_once(':').unwrap().1, closed.address());
    let (user, escaped) = (format!("postgres://lb:{password}"), folder.replace('/', "%2F"));
    dir.write("passwords", &format!("127.0.0.1:{port}:postgres:lb:{password}"));
    dir.write(".pg_service.conf", &format!("[own]\nhost=127.0.0.1\nport={port}\ndbname=postgres"));
    dir.sh_ok("chmod 600 passwords").await;

    for (url, variables) in [
        (format!("{user}@/postgres?host=127.0.0.1&port={port}"), ""),
        (format!("{user}@:{port}/postgres?host={folder}"), ""),
        (format!("{user}@{escaped}:{port}/postgres?sslmode=verify-full"), ""),
        (format!("{user}@:{port}"), "PGHOST=127.0.0.1 PGDATABASE=postgres"),
        (format!("{user}@{closed},{address}/postgres"), ""),
        (format!("{user}@{closed}/other?port={port}&dbname=postgres"), ""),
        (format!("{user}@db.invalid:{port}/postgres?hostaddr=127.0.0.1"), ""),
        (format!("{user}@?service=own"), "PGDATABASE=other"),
        (format!("postgresql://{address}/postgres?user=a%40b&password=c+d%20e"), ""),
        (format!("postgres://lb@{address}/postgres?passfile=passwords"), ""),
        (format!("{url}?options=-c%20search_path%3Dpublic"), "PGOPTIONS=--typo=1"),
        (format!("{url}?keepalives_idle=30&keepalives_count=2&tcp_user_timeout=9000"), ""),
    ] {
        assert_like_psql(&dir, &url, variables, Ok(())).await;
    }
    for (url, variables, expected) in [
        (url.clone(), "PGOPTIONS=--search_path=other", "it holds no registry"),
        (format!("{url}?sslmode=verify_full"), "", "sslmode has a value"),
        (url.clone(), "PGSSLMODE=verify_full", "PGSSLMODE has a value"),
        (format!("{url}?sslmod=require"), "", "not one of libpq's"),
        (format!("{url}?port={port},{port}"), "", "host and port differ"),
        (format!("postgres://lb:wrong@{address},{closed}/postgres"), "", "check the user"),
    ] {
        assert_like_psql(&dir, &url, variables, Err(expected)).await;
    }
}

#[tokio::test]
async fn connect_timeout_applies_to_each_host_in_turn() {
    let (database, dir, port) = (database_with_registry().await, TestDir::new(), Port::reserve());
    let (_silent, address) = (port.listen(), address_in(&database.url));
    let url = |hosts: String| database.url.replace(address, &hosts) + "?connect_timeout=2";
    let (alone, first) =
        (url(port.address().to_string()), url(format!("{},{address}", port.address())));
    tokio::join!(
        assert_like_psql(&dir, &alone, "", Err("no answer in 2 s")),
        assert_like_psql(&dir, &first, "", Ok(()))
    );
}
