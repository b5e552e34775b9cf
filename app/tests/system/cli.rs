//! Start-up, and each way that it fails.

use std::fs;

use tokio::process::Command;

use crate::support::{TestDir, with_timeout};

/// Runs a command that must fail, and returns the one line that it prints.
async fn error_line(command: &mut Command) -> String {
    let output = with_timeout(command.output()).await.unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && output.stdout.is_empty(), "{error}");
    assert!(error.starts_with("error: ") && error.lines().count() == 1, "{error}");
    error
}

#[tokio::test]
async fn every_start_up_failure_is_one_line_with_its_cause_and_fix() {
    let dir = TestDir::new();
    let running = dir.start(&mut dir.command("serve --database busy.db")).await;
    let taken = running.proxy.trim_start_matches("http://");
    fs::write(dir.path("typo.yaml"), "pools:\n  default:\n    stratgy: rr\n").unwrap();
    fs::write(dir.path("notes.db"), "these are my notes").unwrap();
    dir.write("token", "hunter2");
    dir.write("lesser.yaml", "admin: {read_token_file: token}");
    dir.write("same.yaml", "admin: {token_file: token, read_token_file: token}");
    dir.write("misplaced.yaml", "admin: {token_file: hunter2}");

    for (flags, cause, fix) in [
        (format!("--listen {taken}"), "in use", "--listen"),
        (format!("--admin {taken}"), "in use", "--admin"),
        ("--listen nowhere".into(), "--listen", "like 127.0.0.1:8080"),
        ("--admin 0.0.0.0:0".into(), "no token", "STEELYARD_ADMIN_TOKEN"),
        ("--listen 1 --admin 1".into(), "the proxy's too", "its own"),
        ("--listen 1 --backend localhost:1".into(), "the balancer itself", "of a server"),
        ("--config lesser.yaml".into(), "none for the admin", "STEELYARD_ADMIN_TOKEN"),
        ("--config same.yaml".into(), "the same", "openssl rand"),
        ("--config misplaced.yaml".into(), "admin.token_file", "holds the token"),
        ("--access-log no/such.log".into(), "access log no/such.log", "its folder"),
        ("--log-format xml".into(), "--log-format", "text or json"),
        ("--workers 0".into(), "--workers", "1 to 1024"),
        ("--strategy best".into(), "not a strategy", "round-robin"),
        ("--backend ftp://127.0.0.1".into(), "--backend", "http://"),
        ("--backend 127.0.0.1:1,127.0.0.1:1".into(), "listed twice", "weight"),
        ("--lisen 1".into(), "--lisen", "--listen"),
        ("--config absent.yaml".into(), "absent.yaml: no such file", "check the path"),
        ("--config typo.yaml".into(), "typo.yaml:3:", "did you mean `strategy`?"),
        ("--database notes.db".into(), "notes.db is damaged", "move it aside"),
        ("--database busy.db".into(), "in use by another Steelyard", "another path"),
        ("--database no/such/x.db".into(), "does not exist", "create the folder"),
        ("--database .".into(), "not a file", "name a file"),
        ("--database mysql://me:hunter2@localhost/db".into(), "neither SQLite nor", "path"),
    ] {
        let error = error_line(&mut dir.command(&format!("serve {flags}"))).await;
        assert!(error.contains(cause) && error.contains(fix), "{flags}: {error}");
        assert!(!error.contains("hunter2"));
    }
    let error = error_line(dir.command("serve").env("STEELYARD_WORKERS", "many")).await;
    assert!(error.starts_with("error: STEELYARD_WORKERS: "), "{error}");
    assert_eq!(fs::read_to_string(dir.path("notes.db")).unwrap(), "these are my notes");
    assert!(!dir.path("steelyard.db").exists(), "a failed start left a database behind");
}

#[tokio::test]
async fn check_validates_a_file_and_starts_nothing() {
    let dir = TestDir::new();
    fs::write(dir.path("good.yaml"), "pools: {default: {servers: [127.0.0.1:3001]}}").unwrap();
    let output = dir.command("check good.yaml").output().await.unwrap();
    assert!(output.status.success() && output.stdout.starts_with(b"good.yaml is valid"));

    fs::write(dir.path("bad.yaml"), "pools:\n  default:\n    health: {interval: 10}").unwrap();
    let error = error_line(&mut dir.command("check bad.yaml")).await;
    assert!(
        error.contains("bad.yaml:3: pools.default.health.interval: \"10\" needs a unit"),
        "{error}"
    );
    assert!(!dir.path("steelyard.db").exists());
}

#[tokio::test]
async fn flags_set_the_workers_the_strategy_and_the_database() {
    let dir = TestDir::new();
    let flags = "serve --workers 3 --strategy Round_Robin --database sqlite://own.db";
    let balancer = dir.start(&mut dir.command(flags)).await;
    assert_eq!(balancer.ok("GET /api/pools", "").await["pools"][0]["strategy"], "round-robin");
    assert!(dir.path("own.db").exists());
    assert_eq!(balancer.thread_count("worker-"), 3);
}
