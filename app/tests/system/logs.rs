//! The log and the access log.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    Backend, Balancer, TestDir,
    http1::{GET, MockBackend, SocketExt},
    load::Load,
    raw_http2::{self, DEFAULT_WINDOW, RawHttp2},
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
async fn a_reply_that_its_client_cuts_short_is_logged_with_what_was_sent() {
    let balancer = TestDir::new().serve("access_log: a.log").await;
    let mut count = 0;
    let mut next_line = async || {
        count += 1;
        let line = wait_for_lines(&balancer, "a.log", count).await.remove(count - 1);
        let line: Value = serde_json::from_str(&line).unwrap();
        (line["bytes"].as_u64().unwrap(), line["error"].as_str().unwrap_or_default().to_owned())
    };
    let head = GET.replace("GET", "HEAD");
    let mut client = balancer.connect().await;
    client.send(&head).await;
    assert_eq!(next_line().await, (0, "No server is available for this request.".into()));

    let mock = MockBackend::register(&balancer, "p").await;
    let reply = |length, sent| {
        let head = format!("HTTP/1.0 200 OK\r\ncontent-length: {length}\r\n\r\n");
        head + &"x".repeat(sent)
    };
    let (_client, mut server, _) = mock.receive(&balancer, &head).await;
    server.send(&reply(8, 0)).await;
    assert_eq!(next_line().await, (0, String::new()));

    let gone = "The client's connection or stream ended before the reply did.";
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    server.send(&reply(8, 4)).await;
    client.read_until("xxxx").await;
    client.set_zero_linger().unwrap();
    drop(client);
    assert_eq!(next_line().await, (4, gone.into()));

    // The server's whole body is read, but the client's window lets only a part of it through.
    let mut client = RawHttp2::connect(balancer.proxy[7..].parse().unwrap(), DEFAULT_WINDOW).await;
    client.send(&raw_http2::get(1)).await;
    let mut server = mock.accept().await;
    server.read_head().await;
    server.send(&reply(66_000, 66_000)).await;
    let mut received = 0;
    while received < DEFAULT_WINDOW as usize {
        received += client.next_data().await.payload.len();
    }
    client.send(&raw_http2::cancel(1)).await;
    assert_eq!(next_line().await, (DEFAULT_WINDOW.into(), gone.into()));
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
