//! Bodies that come in parts, end early or break off.

use serde_json::json;
use tokio::{io::AsyncWriteExt, process::Command};

use crate::support::{
    http1::{GET, OK, SocketExt, field, with_mock},
    with_timeout,
};

#[tokio::test]
async fn bodies_stream_both_ways_part_by_part() {
    let (balancer, mock) = with_mock().await;
    let head = "POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n";
    let (mut client, mut server, _) = mock.receive(&balancer, head).await;
    server.send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n").await;
    client.read_head().await;
    // Each part is sent only after the previous part has arrived at the other end.
    for part in ["3\r\none\r\n", "3\r\ntwo\r\n", "0\r\n\r\n"] {
        client.send(part).await;
        assert_eq!(server.read_until(part).await, part);
        assert_eq!(balancer.server("p").await["in_flight"], 1);
        server.send(part).await;
        assert_eq!(client.read_until(part).await, part);
    }
    balancer.wait_for_field("p", "in_flight", 0).await;
}

#[tokio::test]
async fn a_server_that_dies_mid_body_leaves_the_client_a_broken_transfer() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    server.send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\npart\r\n").await;
    client.read_until("part\r\n").await;
    drop(server);
    assert_eq!(client.read_rest().await, "");
    balancer.wait_for_field("p", "failures", 1).await;
}

#[tokio::test]
async fn clients_that_hang_up_are_not_held_against_the_server() {
    let (balancer, mock) = with_mock().await;
    let half_a_post = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf";
    let mut pairs = Vec::new();
    for request in [GET, half_a_post].repeat(50) {
        pairs.push(mock.receive(&balancer, request).await);
    }
    assert_eq!(balancer.server("p").await["in_flight"], 100);
    // Half of each kind reset their connection, and the others close it.
    pairs[..50].iter().for_each(|(client, ..)| client.set_zero_linger().unwrap());
    let servers: Vec<_> = pairs.into_iter().map(|(_client, server, _)| server).collect();
    for mut server in servers {
        server.read_rest().await;
    }
    let server = balancer.wait_for_field("p", "in_flight", 0).await;
    assert_eq!((&server["failures"], &server["state"]), (&json!(0), &json!("healthy")));
}

#[tokio::test]
async fn server_sent_events_arrive_one_by_one_while_other_servers_come_and_go() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    // The reply has no length and no chunks, as is common with simple servers.
    server.send("HTTP/1.0 200 OK\r\ncontent-type: text/event-stream\r\n\r\n").await;
    client.read_head().await;
    for change in ["POST /register", "PATCH /api/servers/p", "DELETE /api/servers/other"] {
        let joining = json!({"id": "other", "url": server.local_addr().unwrap(), "health": "off"});
        balancer
            .ok(change, if change.starts_with("POST") { joining } else { json!({"weight": 2}) })
            .await;
        server.send(&format!("data: {change}\n\n")).await;
        client.read_until(&format!("data: {change}\n\n")).await;
    }
}

#[tokio::test]
async fn what_a_dying_server_sent_still_arrives_and_nothing_is_added() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\npart").await;
    drop(server);
    assert!(client.read_rest().await.ends_with("\r\n\r\npart"));
}

#[tokio::test]
async fn trailers_pass_both_ways() {
    let (balancer, mock) = with_mock().await;
    let body =
        "transfer-encoding: chunked\r\ntrailer: x-sum\r\n\r\n2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n";
    let request =
        format!("GET / HTTP/1.1\r\nhost: a\r\nte: gzip, trailers\r\nconnection: te\r\n{body}");
    let (mut client, mut server, head) = mock.receive(&balancer, &request).await;
    assert_eq!(field(&head, "te"), Some("trailers"));
    server.read_until("2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n").await;
    server.send(&format!("HTTP/1.1 200 OK\r\n{body}")).await;
    client.read_until("2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n").await;
}

const TOO_LARGE: &str = "HTTP/1.1 413 Content Too Large\r\ncontent-length: 3\r\n\r\nbig";

#[tokio::test]
async fn a_413_during_a_50_mb_upload_reaches_a_client_that_reads_only_after_sending() {
    let (balancer, mock) = with_mock().await;
    let (body, head) =
        (vec![0; 50_000_000], "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 50000000\r\n\r\n");
    for server_closes in [true, false, true] {
        let mut client = balancer.connect().await;
        client.send(head).await;
        let refuse = async {
            let mut server = mock.accept().await;
            server.read_until("\r\n\r\n\0").await;
            server.send(TOO_LARGE).await;
            // With unread bytes, closing resets the connection.
            (!server_closes).then_some(server)
        };
        let (sent, _server) = tokio::join!(with_timeout(client.write_all(&body)), refuse);
        sent.unwrap();
        assert_eq!(client.read_reply().await, (413, "big".into()));
    }
    assert_eq!(balancer.wait_for_field("p", "in_flight", 0).await["failures"], 0);
}

#[tokio::test]
async fn curl_gets_the_413_too() {
    let (balancer, mock) = with_mock().await;
    std::fs::write(balancer.dir.path("big"), vec![0; 50_000_000]).unwrap();
    for (version, expect) in [
        ("--http1.1", "Expect:"),
        ("--http1.1", "Expect: 100-continue"),
        ("--http2-prior-knowledge", "Expect:"),
    ]
    .repeat(3)
    {
        let mut curl = Command::new("curl");
        curl.args(["-s", "--noproxy", "*", "-w", "%{http_code}", version, "-H", expect, "-T"]);
        curl.arg(balancer.dir.path("big")).arg(&balancer.proxy).kill_on_drop(true);
        let refuse = async {
            let mut server = mock.accept().await;
            server.read_head().await;
            server.send(TOO_LARGE).await;
        };
        let (output, ()) = tokio::join!(with_timeout(curl.output()), refuse);
        assert_eq!(output.unwrap().stdout, b"big413", "{version} {expect}");
    }
}

#[tokio::test]
async fn an_upload_goes_on_after_an_early_success() {
    let (balancer, mock) = with_mock().await;
    let head = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 8\r\n\r\nhalf";
    let (mut client, mut server, _) = mock.receive(&balancer, head).await;
    server.send(OK).await;
    assert_eq!(client.read_reply().await.0, 200);
    client.send("rest").await;
    server.read_until("halfrest").await;
    balancer.wait_for_field("p", "in_flight", 0).await;
}

#[tokio::test]
async fn an_http_1_0_client_is_reset_so_that_it_does_not_take_a_part_for_the_whole() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, "GET / HTTP/1.0\r\n\r\n").await;
    server.send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\npart\r\n").await;
    client.read_until("part").await;
    drop(server);
    let end = with_timeout(tokio::io::AsyncReadExt::read_u8(&mut client)).await;
    assert_eq!(end.unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}
