//! Host names whose look-ups hang, with the system's own resolver.

use std::process::Command;

use rustix::process::Signal;

use crate::support::{Backend, Balancer, TestDir, wait_until};

/// For a name with no dot that is not in `/etc/hosts`, glibc first reads the file that `HOSTALIASES`
/// names. That file is a pipe with no writer here, so the look-up hangs and no query is sent.
async fn serve_with_hanging_lookups(servers: impl Iterator<Item = String>) -> Balancer {
    let dir = TestDir::new();
    assert!(Command::new("mkfifo").arg(dir.path("aliases")).status().unwrap().success());
    let servers = Vec::from_iter(servers).join(", ");
    dir.write("steelyard.yaml", &format!("pools: {{hanging: {{servers: [{servers}]}}}}"));
    let mut command = dir.command("serve --config steelyard.yaml");
    dir.start(command.env("HOSTALIASES", dir.path("aliases"))).await
}

#[tokio::test]
async fn servers_that_share_a_hanging_name_share_one_lookup() {
    let mut balancer =
        serve_with_hanging_lookups((1..=2000).map(|port| format!("'web:{port}'"))).await;
    let reason = "waiting for the look-up of its host name";
    balancer.wait_for_field("hanging-web-2000", "reason", reason).await;
    assert_eq!(balancer.thread_count("dns"), 1);

    let other = Backend::start("other");
    let url = other.url().replace("127.0.0.1", "localhost");
    balancer.register_healthy(serde_json::json!({"url": url})).await;
    balancer.signal(Signal::TERM);
    assert!(balancer.exit().await.success());
}

#[tokio::test]
async fn many_hanging_names_take_a_bounded_number_of_threads() {
    let balancer = serve_with_hanging_lookups((0..200).map(|n| format!("web{n}"))).await;
    balancer
        .wait_for_field("hanging-web99-80", "reason", "waiting for the look-up of its host name")
        .await;
    wait_until("32 look-ups run", async || balancer.thread_count("dns") == 32).await;
    balancer.dir.wait_for_text("log", "host names are waiting for their look-up").await;
}
