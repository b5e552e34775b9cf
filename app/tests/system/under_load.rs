//! Server failures and large bodies, under load.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use futures_util::future::join_all;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::{
    Balancer,
    http1::{GET, OK, SocketExt, with_mock},
    wait_until,
};

/// Runs three stubs, and 64 clients that cycle through `requests`. Once `stub-2` is busy, this
/// calls the admin API's `route`. Every request must get a 200, until well after that call.
async fn no_request_fails(requests: &[&str], route: &str) -> Balancer {
    let balancer = Balancer::with_pool("slow_start: off").await;
    for id in ["stub-1", "stub-2", "stub-3"] {
        balancer.ok("POST /api/stubs", "").await;
        // The delay ensures that each stub always has requests in flight.
        balancer.ok(&format!("PATCH /api/stubs/{id}"), json!({"delay": "5ms"})).await;
        balancer.wait_for_state(id, "healthy").await;
    }
    let is_done = AtomicBool::new(false);
    let clients = (0..64).map(async |first| {
        let mut client = balancer.connect().await;
        for request in requests.iter().cycle().skip(first).take_while(|_| !is_done.load(Relaxed)) {
            client.send(request).await;
            let (status, body) = client.read_reply().await;
            assert_eq!(status, 200, "{body}");
        }
    });
    let scenario = async {
        let served = async |id| balancer.server(id).await["requests"].as_u64().unwrap();
        wait_until("the load is on", async || served("stub-2").await > 300).await;
        balancer.ok(route, "").await;
        let so_far = served("stub-1").await;
        wait_until("the others have taken over", async || served("stub-1").await > so_far + 500)
            .await;
        is_done.store(true, Relaxed);
    };
    tokio::join!(join_all(clients), scenario);
    balancer
}

#[tokio::test]
async fn kill_9_on_one_of_three_servers_fails_no_get() {
    let balancer = no_request_fails(&[GET], "DELETE /api/stubs/stub-2").await;
    assert_ne!(balancer.server("stub-2").await["state"], "healthy");
}

#[tokio::test]
async fn draining_one_of_three_servers_fails_no_request_of_any_method() {
    let with_body = ["POST", "PUT", "PATCH", "DELETE"]
        .map(|method| format!("{method} / HTTP/1.1\r\nhost: a\r\ncontent-length: 2\r\n\r\nhi"));
    let requests: Vec<_> = with_body.iter().map(String::as_str).chain([GET]).collect();
    let balancer = no_request_fails(&requests, "POST /api/servers/stub-2/drain").await;
    wait_until("the drain is done", async || balancer.has_event("drained").await).await;
}

const GIB: usize = 1 << 30;

fn peak_memory_kib(balancer: &Balancer) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", balancer.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}

/// Transfers 1 GiB to a slow reader, which reads a little only when the writer is blocked.
async fn transfer_a_gib(from: &mut TcpStream, to: &mut TcpStream) {
    let (block, mut part) = (vec![7; 1 << 20], vec![0; 1 << 20]);
    let (mut written, mut read) = (0, 0);
    while read < GIB {
        let length = tokio::select! {
            biased;
            length = from.write(&block[..block.len().min(GIB - written)]), if written < GIB => {
                written += length.unwrap();
                continue;
            }
            length = crate::support::with_timeout(to.read(&mut part)) => length.unwrap(),
        };
        assert!(length > 0 && part[length - 1] == 7, "it broke off after {read} bytes");
        read += length;
    }
}

#[tokio::test]
async fn a_gib_each_way_to_a_slow_reader_leaves_memory_flat() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, GET).await;
    server.send(OK).await;
    client.read_reply().await;
    let before = peak_memory_kib(&balancer);

    client.send(&format!("PUT / HTTP/1.1\r\nhost: a\r\ncontent-length: {GIB}\r\n\r\n")).await;
    server.read_head().await;
    transfer_a_gib(&mut client, &mut server).await;
    server.send(&format!("HTTP/1.1 200 OK\r\ncontent-length: {GIB}\r\n\r\n")).await;
    client.read_head().await;
    transfer_a_gib(&mut server, &mut client).await;

    let growth = peak_memory_kib(&balancer) - before;
    assert!(growth < 32 * 1024, "peak memory grew by {growth} KiB");
}
