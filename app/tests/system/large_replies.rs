//! Admin replies that grow with the number of servers, and clients that do not read them.

use std::io::Read;

use flate2::read::GzDecoder;
use futures_util::{StreamExt, future::join_all};
use serde_json::{Value, json};
use tokio::net::{TcpSocket, TcpStream};
use tokio_tungstenite::tungstenite::Message;

use crate::support::{
    Balancer, TestDir,
    http1::{SocketExt, field},
    wait_until, with_timeout,
};

/// Sends a request, and reads no more than the head of its reply.
async fn stall(balancer: &Balancer, path: &str) -> (TcpStream, usize) {
    let (socket, admin) = (TcpSocket::new_v4().unwrap(), &balancer.admin["http://".len()..]);
    socket.set_recv_buffer_size(16 * 1024).unwrap();
    let mut client = socket.connect(admin.parse().unwrap()).await.unwrap();
    client
        .send(&format!("GET {path} HTTP/1.1\r\nhost: {admin}\r\nconnection: close\r\n\r\n"))
        .await;
    let head = client.read_head().await;
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    (client, field(&head, "content-length").unwrap().parse().unwrap())
}

async fn get_compressed(balancer: &Balancer, path: &str) -> String {
    let request = balancer.request(&format!("GET {path}")).header("accept-encoding", "gzip");
    let reply = request.send().await.unwrap();
    assert_eq!(reply.headers()["content-encoding"], "gzip");
    let (bytes, mut text) = (reply.bytes().await.unwrap(), String::new());
    GzDecoder::new(&bytes[..]).read_to_string(&mut text).unwrap();
    assert!(bytes.len() < text.len() / 2);
    text
}

#[tokio::test]
async fn metrics_and_lists_are_compressed_only_on_request() {
    let balancer = Balancer::start().await;
    assert!(get_compressed(&balancer, "/metrics").await.contains("\nsteelyard_workers 2\n"));
    let document = get_compressed(&balancer, "/api/openapi.json").await;
    let plain = balancer.ok("GET /api/openapi.json", "").await;
    assert_eq!(serde_json::from_str::<Value>(&document).unwrap(), plain);
}

const SERVERS: usize = 2000;

/// Long names make the list of servers and `/metrics` about 6 MB with few servers. That is more than the kernel takes
/// from a stalled connection.
async fn with_many_servers() -> Balancer {
    let labels = Value::from_iter((0..10).map(|n| (format!("label-{n}"), "v".repeat(250))));
    let server = |n| format!("- {{id: {n:x>128}, url: '127.0.0.1:1', labels: *labels}}\n  ");
    let yaml = format!(
        "log: {{level: error}}\npools:\n {}:\n  health: off\n  servers:\n  \
         - {{id: first, url: '127.0.0.1:1', labels: &labels {}}}\n  {}",
        "p".repeat(64),
        json!(labels),
        String::from_iter((1..SERVERS).map(server)),
    );
    TestDir::new().serve(&yaml).await
}

#[tokio::test]
async fn stalled_readers_hold_little_memory_and_keep_no_one_waiting() {
    let balancer = with_many_servers().await;
    for (path, per_server) in [("/metrics", "server_in_flight{"), ("/api/servers", "\"url\"")] {
        let length = get_compressed(&balancer, path).await.len();
        let before = balancer.peak_memory_mib();
        let mut stalled = join_all((0..40).map(|_| stall(&balancer, path))).await;
        assert_eq!(get_compressed(&balancer, path).await.matches(per_server).count(), SERVERS);
        let (growth, unread) =
            (balancer.peak_memory_mib() - before, (stalled.len() * length) >> 20);
        assert!(growth < unread / 3, "{path}: {growth} MiB are held for {unread} unread");

        // A client that was only slow still gets all of its reply.
        let (mut client, length) = stalled.remove(0);
        let text = client.read_rest().await;
        assert_eq!((text.len(), text.matches(per_server).count()), (length, SERVERS));
    }
}

#[tokio::test]
async fn viewers_of_every_server_share_a_budget_and_keep_no_dashboard_out() {
    let balancer = with_many_servers().await;
    let open = async |query: &str| {
        let url = format!("{}/ws{query}", balancer.admin.replace("http", "ws"));
        let mut socket = tokio_tungstenite::connect_async(url).await.unwrap().0;
        (with_timeout(socket.next()).await.unwrap().unwrap(), socket)
    };
    let (mut viewers, mut held) = (Vec::new(), 0);
    while let (Message::Text(snapshot), socket) = open("").await {
        held += snapshot.len();
        assert!(held < 70 << 20, "{} viewers hold {held} bytes", viewers.len());
        viewers.push(socket);
    }
    assert!(open("?page=/").await.0.is_text() && open("?events_only=true").await.0.is_text());
    let warnings = balancer.ok("GET /api/status", "").await["warnings"].to_string();
    assert!(warnings.contains("viewers of /ws are being refused"), "{warnings}");
    viewers.pop().unwrap();
    wait_until("there is room again", async || open("").await.0.is_text()).await;
}
