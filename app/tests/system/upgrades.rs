//! WebSockets and other upgrades.

use futures_util::{SinkExt, StreamExt};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio_tungstenite::tungstenite::Message;

use crate::support::{
    Backend,
    http1::{OK, SocketExt, field, with_mock, with_mock_and_settings},
    with_timeout,
};

const UPGRADE_REQUEST: &str =
    "GET / HTTP/1.1\r\nhost: a\r\nconnection: keep-alive, Upgrade\r\nupgrade: chat/2\r\n\r\n";
const UPGRADE_REPLY: &str =
    "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: chat/2\r\n\r\n";

#[tokio::test]
async fn a_websocket_lives_on_while_servers_join_and_leave() {
    // An upgrade goes over HTTP/1.1 even to a pool that otherwise speaks HTTP/2.
    for settings in ["", "protocol: h2"] {
        let (balancer, mock) = with_mock_and_settings(settings).await;
        let echo = tokio::spawn(async move {
            let (replies, messages) =
                tokio_tungstenite::accept_async(mock.accept().await).await.unwrap().split();
            let _ = messages
                .filter(|m| std::future::ready(m.as_ref().is_ok_and(|m| !m.is_close())))
                .forward(replies)
                .await;
        });
        let url = balancer.proxy.replace("http", "ws");
        let (mut socket, _) = with_timeout(tokio_tungstenite::connect_async(url)).await.unwrap();

        let other = Backend::start("other");
        balancer.add("other", other.url()).await;
        for (change, message) in [
            ("PATCH /api/servers/p", Message::text("hello")),
            ("DELETE /api/servers/other", Message::binary(vec![7; 3_000_000])),
            ("POST /api/servers/p/drain", Message::text("still here")),
        ] {
            balancer.ok(change, json!({"weight": 3})).await;
            socket.send(message.clone()).await.unwrap();
            assert!(with_timeout(socket.next()).await.unwrap().unwrap() == message);
        }
        assert_eq!(balancer.server("p").await["in_flight"], 1);
        socket.close(None).await.unwrap();
        assert!(with_timeout(socket.next()).await.unwrap().unwrap().is_close());
        drop(socket);
        with_timeout(echo).await.unwrap();
        assert_eq!(balancer.wait_for_field("p", "in_flight", 0).await["failures"], 0);
    }
}

#[tokio::test]
async fn a_tunnel_loses_no_early_bytes_and_passes_on_a_half_close() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, head) =
        mock.receive(&balancer, &format!("{UPGRADE_REQUEST}eager")).await;
    assert_eq!(
        (field(&head, "connection"), field(&head, "upgrade")),
        (Some("Upgrade"), Some("chat/2"))
    );
    server.send(&format!("{UPGRADE_REPLY}welcome")).await;
    assert_eq!(field(&client.read_head().await, "upgrade"), Some("chat/2"));
    client.read_until("welcome").await;

    client.shutdown().await.unwrap();
    assert_eq!(server.read_rest().await, "eager");
    server.send("goodbye").await;
    drop(server);
    assert_eq!(client.read_rest().await, "goodbye");
}

#[tokio::test]
async fn a_declined_upgrade_leaves_an_ordinary_connection_and_h2c_is_never_offered() {
    let (balancer, mock) = with_mock().await;
    let (mut client, mut server, _) = mock.receive(&balancer, UPGRADE_REQUEST).await;
    server.send(OK).await;
    assert_eq!(client.read_reply().await.0, 200);

    let h2c = "connection: Upgrade, HTTP2-Settings\r\nupgrade: h2c\r\nhttp2-settings: AAMA";
    client.send(&format!("GET / HTTP/1.1\r\nhost: a\r\n{h2c}\r\n\r\n")).await;
    let head = server.read_head().await;
    assert!(head.contains("x-forwarded-for") && !head.to_lowercase().contains("upgrade"), "{head}");
    assert!(!head.contains("http2-settings"), "{head}");
}

#[tokio::test]
async fn a_silent_tunnel_is_closed() {
    let (balancer, mock) = with_mock_and_settings("timeouts: {tunnel: 100ms}").await;
    let (mut client, mut server, _) = mock.receive(&balancer, UPGRADE_REQUEST).await;
    server.send(UPGRADE_REPLY).await;
    client.read_head().await;
    assert_eq!(
        (client.read_rest().await, server.read_rest().await),
        (String::new(), String::new())
    );
}
