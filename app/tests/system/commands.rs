//! The commands that talk to a running balancer.

use std::{fs, os::unix::fs::PermissionsExt, process::Stdio};

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::{
    access::start_with_tokens,
    support::{
        Backend, Balancer, PROGRAM, Port, TestDir,
        http1::{GET, OK, SocketExt, with_mock},
        with_timeout,
    },
};

async fn json(balancer: &Balancer, arguments: &str) -> Value {
    serde_json::from_str(&balancer.run(&format!("{arguments} --json")).await.unwrap()).unwrap()
}

#[tokio::test]
async fn servers_are_managed_from_the_command_line() {
    let (balancer, a) = (Balancer::start().await, Backend::start("a"));
    let added = json(&balancer, &format!("servers add {} --id a --label zone=east", a.url())).await;
    assert_eq!(added["labels"], json!({"zone": "east"}));
    balancer.wait_for_state("a", "healthy").await;
    balancer.count_bodies(12).await;
    assert_eq!(json(&balancer, "servers weight a 2.5").await["weight"], 2.5);
    assert_eq!(json(&balancer, "servers drain a").await["state"], "draining");
    let table = balancer.run("servers list").await.unwrap();
    let words: Vec<_> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(
        words[..9],
        ["a", "default", &a.url(), "draining", "2.5", "0", "12", "0", "drained"]
    );
    assert_eq!(json(&balancer, "servers list").await, balancer.ok("GET /api/servers", "").await);
    assert_eq!(json(&balancer, "servers enable a").await["state"], "pending");

    let status = json(&balancer, "status").await;
    assert_eq!([&status["pid"], &status["stats"]["requests"]], [balancer.pid(), 12]);
    assert!(balancer.run("status").await.unwrap().contains("12 in all, 0 failed"));
    assert_eq!(balancer.run("servers remove a").await.unwrap(), "removed a\n");
    assert!(balancer.servers().await.is_empty());
}

#[tokio::test]
async fn each_failure_names_its_fix() {
    let (balancer, closed_port) = (start_with_tokens("").await, Port::reserve());
    balancer.dir.write("admin.token", crate::access::ADMIN_TOKEN);
    for (arguments, advice) in [
        ("status".to_owned(), "set STEELYARD_READ_TOKEN"),
        ("watch".to_owned(), "set STEELYARD_READ_TOKEN"),
        ("reload --token-file read.token".to_owned(), "use the admin token"),
        ("servers list --pool nope --token-file read.token".to_owned(), "no pool nope"),
        (
            "servers drain nope --token-file admin.token".to_owned(),
            "`steelyard servers list` lists",
        ),
        ("servers weight a -1".to_owned(), "weight"),
        (format!("status --admin {}", closed_port.address()), "connection refused"),
        (format!("status --admin {}", balancer.proxy), "not the proxy's"),
    ] {
        let error = balancer.run(&arguments).await.unwrap_err();
        assert!(error.contains(advice) && error.lines().count() == 1, "{arguments}: {error}");
    }
}

#[tokio::test]
async fn drain_waits_for_the_last_request() {
    let (balancer, mock) = with_mock().await;
    let (_client, mut server, _) = mock.receive(&balancer, GET).await;
    let timeout_error = balancer.run("servers drain p --wait --timeout 200ms").await.unwrap_err();
    assert!(timeout_error.contains("still has 1 request"), "{timeout_error}");
    balancer.ok("POST /api/servers/p/enable", "").await;
    let finish = async {
        balancer.wait_for_state("p", "draining").await;
        server.send(OK).await;
    };
    let (drained, ()) = tokio::join!(json(&balancer, "servers drain p --wait"), finish);
    assert_eq!(drained["in_flight"], 0);
}

#[tokio::test]
async fn watch_prints_each_event_once_across_a_restart() {
    let (dir, port) = (TestDir::new(), Port::reusable());
    let serve = format!("serve --admin {}", port.address());
    let balancer = dir.start(&mut dir.command(&serve)).await;
    let mut watch = balancer
        .command("watch --json")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut next = async || {
        serde_json::from_str::<Value>(&with_timeout(lines.next_line()).await.unwrap().unwrap())
            .unwrap()
    };
    assert_eq!(next().await["kind"], "started");
    balancer.add("first", "127.0.0.1:1").await;
    assert_eq!(next().await["server"], "first");
    // This API write also saves the pending event, so that the event survives the crash.
    balancer.ok("PATCH /api/servers/first", "").await;
    balancer.crash().await;
    let balancer = dir.start(&mut dir.command(&serve)).await;
    for id in 0..20 {
        balancer.add(&id.to_string(), "127.0.0.1:1").await;
    }
    for seq in 3..24 {
        assert_eq!(next().await["seq"], seq);
    }
}

#[tokio::test]
async fn a_backup_taken_during_writes_is_complete() {
    let dir = TestDir::new();
    let balancer = dir.start(&mut dir.command("serve --database live.db")).await;
    let add = async |ids: std::ops::Range<u32>| {
        for id in ids {
            balancer.add(&id.to_string(), "127.0.0.1:1").await;
        }
    };
    add(0..50).await;
    tokio::join!(balancer.run("backup copy.db"), add(50..150)).0.unwrap();
    assert_eq!(fs::metadata(dir.path("copy.db")).unwrap().permissions().mode() & 0o077, 0);
    let restored = TestDir::new();
    fs::copy(dir.path("copy.db"), restored.path("steelyard.db")).unwrap();
    let servers = restored.serve("").await.servers().await;
    assert!(
        servers.len() >= 50 && servers.iter().zip(0..).all(|(it, id)| it["id"] == format!("{id}"))
    );

    for (arguments, advice) in [
        ("backup copy.db", "--force"),
        ("backup live.db-wal --force", "the database itself"),
        ("backup no/such.db", "check its folder"),
        ("backup x.db --database absent.db", "no database at absent.db"),
        ("backup x.db --database log", "damaged"),
    ] {
        assert!(balancer.run(arguments).await.unwrap_err().contains(advice), "{arguments}");
    }
    assert_eq!(
        json(&balancer, "backup copy.db --force --database live.db").await["file"],
        "copy.db"
    );
}

#[tokio::test]
async fn bash_completes_the_commands() {
    let complete = r#"source <("$0" completions bash); COMP_WORDS=(steelyard servers dr); COMP_CWORD=2
        _steelyard steelyard dr servers; echo "${COMPREPLY[@]}""#;
    let mut bash = tokio::process::Command::new("bash");
    let output = bash.args(["-c", complete, PROGRAM]).output().await.unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "drain\n");
}
