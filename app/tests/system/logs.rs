//! The log and the access log.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    Backend, Balancer, TestDir,
    http1::{GET, MockBackend, SocketExt},
    load::Load,
    wait_until,
};

const REQUEST_WITH_SPECIAL_CHARACTERS: &str =
    "GET /a\"b?c HTTP/1.1\r\nhost: shop.test\r\nuser-agent: =cmd|\"x\",é\r\n\r\n";

async fn wait_for_lines(balancer: &Balancer, file: &str, count: usize) -> Vec<String> {
    let read = || balancer.dir.read(file);
    wait_until("the lines are written", async || read().matches('\n').count() >= count).await;
    read().lines().map(str::to_owned).collect()
}

#[tokio::test]
async fn the_log_can_be_json_and_changes_on_reload() {
    let balancer = TestDir::new().serve("log: {format: json}").await;
    balancer.add("a", "127.0.0.1:1").await;
    let line: Value = serde_json::from_str(&wait_for_lines(&balancer, "log", 1).await[0]).unwrap();
    assert_eq!([&line["level"], &line["event"], &line["server"]], ["INFO", "registered", "a"]);
    balancer.reload("log: {level: warn}").await;
    balancer.add("quiet", "127.0.0.1:1").await;
    balancer.dir.write("steelyard.yaml", "loud: 1");
    balancer.signal(Signal::HUP);
    balancer.dir.wait_for_text("log", " WARN the reload failed").await;
    assert!(!balancer.dir.log().contains("quiet"));
}

#[tokio::test]
async fn each_format_keeps_a_clients_text_in_its_field() {
    let (balancer, a) = (TestDir::new().serve("").await, Backend::start("abc"));
    balancer.add("a", a.url()).await;
    let logged = async |setting: &str, file, count| {
        balancer.reload(&format!("access_log: {setting}")).await;
        balancer.send_raw(REQUEST_WITH_SPECIAL_CHARACTERS).await;
        wait_for_lines(&balancer, file, count).await
    };
    let line: Value = serde_json::from_str(&logged("a.log", "a.log", 1).await[0]).unwrap();
    let expected = json!({
        "client": "127.0.0.1", "target": "/a\"b?c", "host": "shop.test", "status": 200, "bytes": 3,
        "server": "a", "pool": "default", "user_agent": "=cmd|\"x\",é", "referer": null,
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&line[key], value));

    let line = &logged("{path: b.log, format: combined}", "b.log", 1).await[0];
    let (start, rest) = line.split_once(" +0000] ").unwrap();
    assert!(start.starts_with("127.0.0.1 - - [") && start.len() == 35, "{line}");
    assert_eq!(rest, r#""GET /a\x22b?c HTTP/1.1" 200 3 "-" "=cmd|\x22x\x22,\xC3\xA9""#);

    logged("c.csv", "c.csv", 2).await;
    let rows = logged("c.csv", "c.csv", 3).await;
    assert!(rows[0].starts_with("time,client,") && rows.len() == 3, "{rows:?}");
    assert!(rows[2].ends_with(r#",,"'=cmd|""x"",é","#) && rows[2].contains(",200,3,"), "{rows:?}");
}

#[tokio::test]
async fn requests_that_end_badly_are_logged_too() {
    let balancer = TestDir::new().serve("access_log: a.log").await;
    balancer.get("/").await;
    let mock = MockBackend::register(&balancer, "p").await;
    let (client, _waiting, _) = mock.receive(&balancer, GET).await;
    client.set_zero_linger().unwrap();
    drop(client);
    wait_for_lines(&balancer, "a.log", 2).await;
    let (_client, mut server, _) = mock.receive(&balancer, GET).await;
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 8\r\n\r\nhalf").await;
    drop(server);
    let facts = wait_for_lines(&balancer, "a.log", 3).await.into_iter().map(|line| {
        let line: Value = serde_json::from_str(&line).unwrap();
        json!([line["status"], line["server"], line["bytes"], line["error"].is_string()])
    });
    let expected = json!([[503, null, 41, true], [499, "p", 0, false], [200, "p", 4, true]]);
    assert_eq!(Value::from_iter(facts), expected);
}

#[tokio::test]
async fn rotating_under_load_loses_no_line_even_with_a_bad_config_file() {
    let (mut balancer, a) = (TestDir::new().serve("access_log: a.log").await, Backend::start("a"));
    balancer.add("a", a.url()).await;
    let load = Load::during(&balancer.proxy, async |_| {
        for old in ["a.1", "a.2"] {
            fs::rename(balancer.dir.path("a.log"), balancer.dir.path(old)).unwrap();
            balancer.signal(Signal::HUP);
            wait_for_lines(&balancer, "a.log", 1).await;
            balancer.dir.write("steelyard.yaml", "broken");
        }
    })
    .await;
    balancer.signal(Signal::TERM);
    balancer.exit().await;
    let all = ["a.1", "a.2", "a.log"].map(|file| balancer.dir.read(file)).concat();
    assert!(all.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
    assert_eq!(all.lines().count(), load.answered.get());
}

#[tokio::test]
async fn a_log_that_cannot_be_written_fails_no_request_and_counts_its_losses() {
    let (balancer, a) = (TestDir::new().serve("access_log: /dev/full").await, Backend::start("a"));
    balancer.add("a", a.url()).await;
    assert_eq!(balancer.count_bodies(5).await, json!({"a": 5}));
    let page =
        async || balancer.request("GET /metrics").send().await.unwrap().text().await.unwrap();
    wait_until("they are counted", async || page().await.contains("dropped_total 5\n")).await;
    balancer.dir.wait_for_text("log", "losing lines: No space left").await;
}
