//! The limits on one HTTP/2 client: ordinary use stays within them, and a flood does not.

use serde_json::json;

use crate::support::{
    Backend, Balancer,
    raw_http2::{DATA, DEFAULT_WINDOW, END_STREAM, RawHttp2, cancel, frame, get, post},
    wait_until,
};

const ENHANCE_YOUR_CALM: u8 = 0xb;

async fn connect(balancer: &Balancer) -> RawHttp2 {
    RawHttp2::connect(balancer.proxy[7..].parse().unwrap(), DEFAULT_WINDOW).await
}

fn stream_ids() -> impl Iterator<Item = u32> {
    (1..).step_by(2)
}

fn open_and_cancel(ids: impl Iterator<Item = u32>) -> Vec<u8> {
    ids.flat_map(|id| [get(id), cancel(id)]).flatten().collect()
}

#[tokio::test]
async fn a_client_may_cancel_all_the_streams_that_it_was_offered() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    let (mut client, mut ids) = (connect(&balancer).await, stream_ids());
    for _ in 0..3 {
        client.send(&open_and_cancel(ids.by_ref().take(256))).await;
        client.send(&get(ids.next().unwrap())).await;
        assert_eq!(client.next_data().await.payload, b"a");
    }
    assert_eq!(client.ping().await, Ok(()));
}

#[tokio::test]
async fn a_flood_of_cancelled_streams_is_cut_off_whether_or_not_it_is_paced() {
    let backend = Backend::start("a");
    let balancer = Balancer::with(&[&backend]).await;
    for batch in [10_000, 200] {
        let (mut client, mut ids) = (connect(&balancer).await, stream_ids());
        let mut answer = Ok(());
        for _ in 0..10_000 / batch {
            client.send(&open_and_cancel(ids.by_ref().take(batch))).await;
            answer = client.ping().await;
            if answer.is_err() {
                break;
            }
        }
        assert_eq!(answer, Err(ENHANCE_YOUR_CALM), "in batches of {batch}");
    }
    let counted = "limit_reached_total{limit=\"http2_flood\"} 2\n";
    wait_until("both count", async || crate::metrics::scrape(&balancer).await.contains(counted))
        .await;
    assert_eq!(balancer.get("/").await, (200, "a".into()));
}

#[tokio::test]
async fn many_small_frames_for_a_paused_server_cost_no_stream() {
    let (balancer, backend) =
        (Balancer::with_pool("queue: {timeout: 1h}").await, Backend::start("a"));
    balancer.add("a", backend.url()).await;
    balancer.ok("PATCH /api/servers/a", json!({"max_connections": 1})).await;
    let mut client = connect(&balancer).await;
    // The first upload takes the server's one place, so nothing reads the others.
    client.send(&post(1)).await;
    balancer.wait_for_field("a", "in_flight", 1).await;
    let messages = Vec::from_iter((0..13_000).map(|number| format!("{number:020}")));
    let paused = || stream_ids().skip(1).take(12);
    for id in paused() {
        let frames = messages.iter().flat_map(|message| frame(DATA, 0, id, message.as_bytes()));
        client.send(&Vec::from_iter(post(id).into_iter().chain(frames))).await;
    }
    assert_eq!(client.ping().await, Ok(()));

    for id in paused().chain([1]) {
        client.send(&frame(DATA, END_STREAM, id, &[])).await;
    }
    for _ in 0..13 {
        assert_eq!(client.next_data().await.payload, b"a");
    }
    let (whole, received) = (messages.concat(), backend.state());
    assert_eq!(received.requests.iter().filter(|it| *it.body() == whole).count(), 12);
}
