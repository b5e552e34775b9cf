//! The dashboard's HTML, `/ws`, and the data behind them. The browser tests are in `end2end/`.

use std::collections::BTreeMap;

use futures_util::{SinkExt, StreamExt};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

use crate::support::{Backend, Balancer, Port, wait_until, with_timeout};

struct DashboardSocket(WebSocketStream<MaybeTlsStream<TcpStream>>);

impl DashboardSocket {
    async fn open(balancer: &Balancer, query: &str) -> Self {
        let url = format!("{}/ws{query}", balancer.admin.replace("http", "ws"));
        Self(tokio_tungstenite::connect_async(url).await.unwrap().0)
    }

    async fn next(&mut self) -> Value {
        serde_json::from_str(with_timeout(self.0.next()).await.unwrap().unwrap().to_text().unwrap())
            .unwrap()
    }
}

#[tokio::test]
async fn the_html_holds_the_current_servers_and_their_text_stays_text() {
    let (balancer, backend) = (Balancer::start().await, Backend::start("a"));
    let labels = json!({"note": "</script><img src=x>"});
    balancer.register_healthy(json!({"id": "web-1", "url": backend.url(), "labels": labels})).await;

    for (path, status, words) in [
        ("/pools/default", 200, "note=&lt;/script&gt;&lt;img src=x&gt;"),
        ("/servers/web-1", 200, "note=&lt;/script&gt;&lt;img src=x&gt;"),
        ("/events?q=%22%3E%3Cimg+src%3Dx%3E", 200, "No event passes"),
        ("/servers/%3C%2Ftitle%3E%3Cimg%20src=x%3E", 404, "no such server"),
        ("/pools/nowhere", 404, "no such pool"),
    ] {
        let response = balancer.request(&format!("GET {path}")).send().await.unwrap();
        assert_eq!(response.status(), status, "{path}");
        let page = response.text().await.unwrap();
        assert!(page.contains(words) && !page.contains("<img"), "{page}");
    }
}

#[tokio::test]
async fn a_snapshot_and_its_changes_add_up_to_what_the_api_lists() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::start);
    let balancer = Balancer::with(&[&a, &b]).await;
    let mut script = DashboardSocket::open(&balancer, "").await;
    let (mut seen, mut events) = (BTreeMap::new(), Vec::new());
    let mut message = script.next().await;
    assert_eq!(message["type"], "snapshot");
    balancer.ok("DELETE /api/servers/a", "").await;
    balancer.register_healthy(json!({"id": "c", "url": c.url()})).await;

    let listed =
        (balancer.servers().await, balancer.ok("GET /api/events", "").await["events"].clone());
    with_timeout(async {
        loop {
            let part = |name: &str| message[name].as_array().unwrap().clone();
            seen.extend(
                part("servers").into_iter().map(|server| (server["id"].to_string(), server)),
            );
            seen.retain(|_, server| !part("removed").contains(&server["id"]));
            events.extend(part("events"));
            if (seen.values().cloned().collect(), json!(events)) == listed {
                return;
            }
            message = script.next().await;
            assert_eq!(message["type"], "changes");
            assert!(
                message["servers"].as_array().unwrap().iter().all(|server| server["id"] == "c"),
                "b did not change"
            );
        }
    })
    .await;
}

#[tokio::test]
async fn a_dashboard_that_never_reads_blocks_no_other_client() {
    let balancer = Balancer::start().await;
    let backend = Backend::start("a");
    // This makes a snapshot of about 8 MB, which is more than the socket buffers hold.
    let labels: BTreeMap<_, _> = (0..32).map(|n| (format!("label-{n}"), "x".repeat(250))).collect();
    let register = |n| {
        balancer.register(
            json!({"id": format!("s{n}"), "url": backend.url(), "health": "off", "labels": labels}),
        )
    };
    futures_util::stream::iter(0..1000).map(register).buffer_unordered(32).count().await;
    let _stuck = DashboardSocket::open(&balancer, "").await;

    let mut page = DashboardSocket::open(&balancer, "?page=/pools").await;
    assert_eq!(page.next().await["pools"][0]["rows"][0]["view"]["servers"], 1000);
    assert_eq!(balancer.count_bodies(20).await, json!({"a": 20}));
    page.0.send("/requests".into()).await.unwrap();
    with_timeout(async { while page.next().await["requests"][0][0]["status"] != 200 {} }).await;
}

#[tokio::test]
async fn request_samples_show_retries_and_refusals_but_no_secret() {
    let (balancer, live, dead) = (Balancer::start().await, Backend::start("live"), Port::reserve());
    balancer.get("/early").await;
    balancer.add("dead", dead.address()).await;
    balancer.add("live", live.url()).await;
    balancer.send_raw("GET /cart;jsessionid=hunter2/add?token=hunter2 HTTP/1.1\r\nhost: x\r\nauthorization: hunter2\r\n\r\n").await;

    let samples = balancer.ok("GET /api/requests", "").await;
    let fields = |n: usize| {
        json!(
            ["path", "status", "server", "tried", "retries", "refusal"]
                .map(|field| &samples["requests"][n][field])
        )
    };
    assert_eq!(
        fields(0),
        json!(["/early", 503, null, [], 0, "No server is available for this request."])
    );
    assert_eq!(fields(1), json!(["/cart/add", 200, "live", ["dead"], 1, null]));
    assert!(!samples.to_string().contains("hunter2"));
    wait_until("its probes say why it is dead", async || {
        balancer.ok("GET /api/servers/dead/probes", "").await["probes"][0]["failure"]
            == "connection refused"
    })
    .await;
}

#[tokio::test]
async fn events_outlive_a_restart_and_are_not_logged_again() {
    let (mut balancer, closed_port) = (Balancer::start().await, Port::reserve());
    balancer.add("a", closed_port.address()).await;
    balancer.ok("PATCH /api/servers/a", "weight=2").await;
    let before = balancer.ok("GET /api/events", "").await["events"].as_array().unwrap().clone();
    balancer.signal(Signal::TERM);
    balancer.exit().await;

    let balancer =
        balancer.dir.start(&mut balancer.dir.command("serve --config steelyard.yaml")).await;
    let after = balancer.ok("GET /api/events", "").await["events"].as_array().unwrap().clone();
    assert_eq!(after[..3], before);
    assert_eq!((&after[3]["kind"], &after[3]["seq"]), (&json!("started"), &json!(4)));
    balancer.ok("DELETE /api/servers/a", "").await;
    wait_until("the removal is logged", async || balancer.dir.log().contains("a is gone")).await;
    assert!(!balancer.dir.log().contains("weight"));
}

#[tokio::test]
async fn request_samples_show_truncated_replies_and_clients_that_left() {
    let balancer = Balancer::start().await;
    balancer.ok("POST /api/stubs", "id=a").await;
    balancer.wait_for_state("a", "healthy").await;
    balancer.ok("PATCH /api/stubs/a", "fault=cut").await;
    assert!(balancer.client.get(&balancer.proxy).send().await.unwrap().text().await.is_err());

    balancer.ok("PATCH /api/stubs/a", "fault=hang").await;
    tokio::select! {
        _ = balancer.get("/") => panic!("it answered"),
        () = wait_until("it has the request", async || balancer.ok("GET /api/stubs/a", "").await["requests"] == 2) => {}
    }
    let mut samples = Value::Null;
    wait_until("both are listed", async || {
        samples = balancer.ok("GET /api/requests", "").await["requests"].take();
        samples[1].is_object()
    })
    .await;
    let fields = |n: usize| json!(["status", "server", "cut_off"].map(|field| &samples[n][field]));
    assert_eq!([fields(0), fields(1)], [json!([200, "a", true]), json!([499, "a", false])]);
    assert_eq!(balancer.ok("GET /api/stats", "").await["cut_off"], 1);
}

#[tokio::test]
async fn the_bundle_is_small_compressed_and_cached_as_immutable() {
    let balancer = Balancer::start().await;
    let page = balancer.request("GET /").send().await.unwrap().text().await.unwrap();
    let path = page.split('\'').find(|part| part.ends_with(".wasm")).unwrap();
    let response = balancer.request(&format!("GET {path}")).send().await.unwrap();
    assert_eq!(response.headers()["content-encoding"], "gzip");
    assert!(response.headers()["cache-control"].to_str().unwrap().contains("immutable"));
    // A release build is smaller still.
    assert!(response.bytes().await.unwrap().len() <= 600_000);
}
