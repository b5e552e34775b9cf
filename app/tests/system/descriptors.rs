//! The budget for file descriptors, and its reserve.

use std::fs;

use futures_util::future::join_all;
use serde_json::json;
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpSocket, TcpStream},
};

use crate::{
    many_clients::raise_descriptor_limit,
    support::{
        Backend, Balancer, TestDir,
        http1::{GET, SocketExt},
        raw_http2::{self, DEFAULT_WINDOW, RawHttp2},
        wait_until, with_timeout,
    },
    udp::{EchoServer, round_trip},
};

const OVERLOADED: &str = "The load balancer is overloaded.\n";
const REFUSED: &str = "limit_reached_total{limit=\"descriptors\"}";
const USED: &str = "descriptors_used";

pub async fn start(limit: u32, workers: u32, yaml: &str) -> Balancer {
    raise_descriptor_limit();
    let dir = TestDir::new();
    dir.write("lb.yaml", yaml);
    let arguments = format!("serve --config lb.yaml --workers {workers}");
    dir.start(&mut dir.limited_command(&format!("-n {limit}"), &arguments)).await
}

async fn metric(balancer: &Balancer, name: &str) -> usize {
    let page = balancer.request("GET /metrics").send().await.unwrap().text().await.unwrap();
    let prefix = format!("steelyard_{name} ");
    page.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
}

fn open_descriptors(balancer: &Balancer) -> usize {
    fs::read_dir(format!("/proc/{}/fd", balancer.pid())).unwrap().count()
}

#[tokio::test]
async fn long_polls_leave_room_for_other_clients_other_pools_the_admin_side_and_probes() {
    let yaml = "routes: [{path: /other, pool: other}]\n\
                pools: {default: {timeouts: {connect: 1m, response: 1h}}, \
                other: {health: {interval: 20ms, timeout: 20s, unhealthy_after: 1}}}";
    let (balancer, other) = (start(4096, 2, yaml).await, Backend::start("other"));
    let registration = json!({"id": "other", "pool": "other", "url": other.url()});
    balancer.register_healthy(registration.clone()).await;
    // The polls wait in this server's backlog, and are never answered.
    let silent = TcpSocket::new_v4().unwrap();
    silent.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let silent = silent.listen(4096).unwrap();
    balancer.add("polls", silent.local_addr().unwrap()).await;

    let address = balancer.proxy[7..].parse().unwrap();
    let mut clients = join_all((0..17).map(|_| RawHttp2::connect(address, DEFAULT_WINDOW))).await;
    let (polls, before) = (
        Vec::from_iter((0..256).flat_map(|n| raw_http2::get(2 * n + 1))),
        metric(&balancer, USED).await,
    );
    let held = async || metric(&balancer, USED).await - before;
    for (sent, client) in (1..).zip(&mut clients) {
        client.send(&polls).await;
        let handled = async || held().await + metric(&balancer, REFUSED).await;
        wait_until("each poll is held or refused", async || handled().await == sent * 256).await;
    }
    assert_eq!(clients[16].next_data().await.payload, OVERLOADED.as_bytes());
    balancer.dir.wait_for_text("log", "for lack of file descriptors").await;
    let (polls, budget) = (held().await, metric(&balancer, "descriptor_budget").await);
    assert!((2000..budget).contains(&polls), "{polls} of {budget}");
    assert_eq!(budget + metric(&balancer, "descriptor_reserve").await, 4096);

    let mut modest = balancer.connect().await;
    modest.send(GET).await;
    wait_until("one more client gets to the same pool", async || held().await == polls + 2).await;
    assert_eq!(balancer.get("/other").await, (200, "other".into()));
    assert_eq!(balancer.call("GET /healthz", "").await.0, 200);
    balancer.register(registration).await;
    let probes = other.state().probes.len();
    wait_until("probes go on", async || other.state().probes.len() > probes + 2).await;
    assert_eq!(balancer.state_history("other").await, ["healthy: passed a probe"]);
    assert_eq!(balancer.server("polls").await["failures"], 0);

    drop((clients, silent, modest));
    wait_until("they are given back", async || metric(&balancer, USED).await < before).await;
}

#[tokio::test]
async fn idle_connections_to_servers_give_way_on_every_worker() {
    let backend = Backend::start("a");
    let server = |number| format!("{{id: s{number}, url: '{}'}}", backend.url());
    let servers = Vec::from_iter((0..450).map(server)).join(", ");
    let yaml = format!(
        "pools: {{default: {{health: off, timeouts: {{connect: 10s}}, servers: [{servers}]}}}}"
    );
    let balancer = start(512, 4, &yaml).await;
    // One client, and so one worker, leaves an idle connection to every server.
    assert_eq!(balancer.count_bodies(450).await, json!({"a": 450}));
    assert!(metric(&balancer, USED).await > 200);

    let mut clients = join_all((0..100).map(|_| balancer.connect())).await;
    let requests = clients.iter_mut().map(async |client| {
        for _ in 0..5 {
            client.send(GET).await;
            assert_eq!(client.read_reply().await, (200, "a".into()));
        }
    });
    join_all(requests).await;
    assert_eq!(metric(&balancer, REFUSED).await, 0);
}

#[tokio::test]
async fn clients_past_the_budget_get_503_whatever_max_connections_allows() {
    let (balancer, backend) = (start(512, 2, "max_connections: 1000").await, Backend::start("a"));
    balancer.dir.wait_for_text("log", "`max_connections` is 1000, but").await;
    balancer.add("a", backend.url()).await;
    let mut clients = Vec::new();
    for _ in 0..600 {
        clients.push(balancer.connect().await);
    }
    assert_eq!(clients[599].read_reply().await, (503, OVERLOADED.into()));
    clients[0].send(GET).await;
    assert_eq!(clients[0].read_reply().await, (200, "a".into()));
    // The reserve is 211 descriptors, and the admin side and the refused clients use few of them.
    assert!((280..360).contains(&open_descriptors(&balancer)), "{}", open_descriptors(&balancer));
    drop(clients);
    wait_until("they have gone", async || metric(&balancer, USED).await < 100).await;
    assert_eq!(balancer.get("/").await.0, 200);
}

#[tokio::test]
async fn tcp_streams_and_udp_flows_draw_on_the_same_budget() {
    let yaml = "streams: [{listen: '127.0.0.1:0', pool: db}, \
                {protocol: udp, listen: '127.0.0.1:0', pool: dns}]";
    let (balancer, backend) = (start(512, 1, yaml).await, Backend::start("a"));
    balancer.add("a", backend.url()).await;
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("tcp://{}", server.local_addr().unwrap());
    balancer.register(json!({"pool": "db", "url": url, "health": "off"})).await;
    let (address, mut streams) = (balancer.listener(0).await, Vec::new());
    let open_until_refused = async {
        loop {
            let mut client = TcpStream::connect(address).await.unwrap();
            tokio::select! {
                accepted = server.accept() => streams.push((client, accepted.unwrap())),
                _ = client.read_u8() => break,
            }
        }
    };
    with_timeout(open_until_refused).await;
    assert_eq!(metric(&balancer, REFUSED).await, 1);
    assert!((100..150).contains(&streams.len()), "{} streams", streams.len());

    let _echo = EchoServer::register(&balancer, 'e', Some("off")).await;
    let (before, client) =
        (metric(&balancer, USED).await, crate::udp::client(balancer.listener(1).await).await);
    assert_eq!(round_trip(&client, b"?").await, 'e');
    assert_eq!(metric(&balancer, USED).await, before + 1);
    assert_eq!(balancer.get("/").await, (200, "a".into()));
}

#[tokio::test]
async fn the_admin_server_keeps_to_its_part_of_the_reserve() {
    let (balancer, backend) = (start(512, 1, "").await, Backend::start("a"));
    balancer.add("a", backend.url()).await;
    let before = open_descriptors(&balancer);
    let callers = join_all((0..200).map(|_| TcpStream::connect(&balancer.admin[7..]))).await;
    balancer.dir.wait_for_text("log", "callers of the admin address are waiting").await;
    assert!(open_descriptors(&balancer) <= before + 512 / 10);
    assert_eq!(balancer.get("/").await, (200, "a".into()));
    drop(callers);
}
