//! The page as served, and `/ws`. What a browser makes of them is tested in `end2end/`.

use futures_util::StreamExt;
use serde_json::json;
use steelyard::dashboard::overview::{Message, Overview};

use crate::support::{Backend, Balancer, soon};

#[tokio::test]
async fn the_html_holds_the_current_servers_and_their_text_stays_text() {
    let (balancer, backend) = (Balancer::start().await, Backend::start("a"));
    let labels = json!({"note": "</script><img src=x>"});
    balancer.admit(json!({"id": "web-1", "url": backend.url(), "labels": labels})).await;

    let page = balancer.request("GET /").send().await.unwrap().text().await.unwrap();
    assert!(page.contains(r#"data-server="web-1" data-state="healthy""#), "{page}");
    assert!(page.contains("note=&lt;/script&gt;&lt;img src=x&gt;") && !page.contains("<img"));
}

#[tokio::test]
async fn a_snapshot_and_its_changes_add_up_to_what_the_api_lists() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::start);
    let balancer = Balancer::with(&[&a, &b]).await;
    let url = format!("{}/ws", balancer.admin.replace("http", "ws"));
    let (mut socket, _) = tokio_tungstenite::connect_async(url).await.unwrap();
    let mut next = async || {
        let frame = socket.next().await.unwrap().unwrap();
        serde_json::from_str::<Message>(frame.to_text().unwrap()).unwrap()
    };

    let Message::Snapshot(mut seen) = soon(next()).await else { panic!("no snapshot came first") };
    assert_eq!(seen.servers.len(), 2);
    balancer.ok("DELETE /api/servers/a", "").await;
    balancer.admit(json!({"id": "c", "url": c.url(), "pool": "api"})).await;

    let listed = json!(balancer.servers().await);
    let views = |seen: &Overview| json!(Vec::from_iter(seen.servers.iter().map(|s| &s.view)));
    soon(async {
        while views(&seen) != listed {
            let message = next().await;
            let Message::Changes { servers, .. } = &message else { panic!("a second snapshot") };
            assert!(
                servers.iter().all(|server| server.view.id.as_str() == "c"),
                "b did not change"
            );
            seen.apply(message);
        }
    })
    .await;
}
