//! Connection-bound authentication, such as NTLM.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use hyper::Request;
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::{
    descriptors,
    support::{
        Balancer, TestDir,
        http1::{GET, MockBackend, OK, SocketExt, field},
        http2, wait_until, with_timeout,
    },
};

/// Starts and registers a server that signs in connections in NTLM's three steps. It answers a
/// connection that has signed in with "USER at ID", and never answers `/hang`. Returns the number of
/// signed-in connections that are open.
async fn start_server(balancer: &Balancer, id: &'static str, pool: &str) -> Arc<AtomicUsize> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap();
    balancer.register(json!({"id": id, "pool": pool, "url": url, "health": "off"})).await;
    let signed_in = Arc::new(AtomicUsize::new(0));
    let count = signed_in.clone();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(serve_connection(BufReader::new(socket), id, count.clone()));
        }
    });
    signed_in
}

async fn serve_connection(mut socket: BufReader<TcpStream>, id: &str, count: Arc<AtomicUsize>) {
    let (mut is_challenged, mut user) = (false, None);
    while socket.fill_buf().await.is_ok_and(|bytes| !bytes.is_empty()) {
        let head = socket.read_head().await;
        if head.starts_with("GET /hang ") {
            continue;
        }
        let token = field(&head, "authorization").and_then(|it| Some(it.split_once(' ')?.1));
        match token {
            Some("hello") => is_challenged = true,
            Some(name) if is_challenged && user.is_none() => {
                user = Some(name.to_owned());
                count.fetch_add(1, SeqCst);
            }
            _ => {}
        }
        let (status, page) =
            user.as_ref().map_or((401, String::new()), |it| (200, format!("{it} at {id}")));
        let length = page.len();
        socket
            .send(&format!("HTTP/1.1 {status} X\r\ncontent-length: {length}\r\n\r\n{page}"))
            .await;
    }
    count.fetch_sub(user.iter().len(), SeqCst);
}

async fn get(client: &mut TcpStream, path: &str, fields: &str) -> (u16, String) {
    client.send(&format!("GET {path} HTTP/1.1\r\nhost: a\r\n{fields}\r\n")).await;
    client.read_reply().await
}

/// `credentials` is a scheme and a user. Returns the page.
async fn sign_in(client: &mut TcpStream, path: &str, fields: &str, credentials: &str) -> String {
    let scheme = credentials.split(' ').next().unwrap();
    let hello = get(client, path, &format!("{fields}authorization: {scheme} hello\r\n")).await;
    assert_eq!(hello.0, 401);
    let (status, page) =
        get(client, path, &format!("{fields}authorization: {credentials}\r\n")).await;
    assert_eq!(status, 200);
    page
}

#[tokio::test]
async fn a_signed_in_connection_serves_only_its_client_and_closes_with_it() {
    for (strategy, scheme) in [("round-robin", "NTLM"), ("random", "negotiate")] {
        let balancer = Balancer::with_pool(&format!("strategy: {strategy}")).await;
        let counts = [
            start_server(&balancer, "a", "default").await,
            start_server(&balancer, "b", "default").await,
        ];
        let open = || counts.iter().map(|count| count.load(SeqCst)).sum::<usize>();
        let mut alice = balancer.connect().await;
        let page = sign_in(&mut alice, "/", "", &format!("{scheme} alice")).await;
        for _ in 0..16 {
            assert_eq!(get(&mut balancer.connect().await, "/", "").await.0, 401);
            assert_eq!(get(&mut alice, "/", "").await.1, page);
        }
        assert_eq!(open(), 1);
        drop(alice);
        wait_until("the server's connection closes", async || open() == 0).await;
    }
}

#[tokio::test]
async fn one_connection_keeps_a_sign_in_for_each_pool_and_each_client_of_a_trusted_proxy() {
    let yaml = "trusted_proxies: [127.0.0.1]\nroutes: [{path: /wiki, pool: wiki}]";
    let balancer = TestDir::new().serve(yaml).await;
    for (id, pool) in [("a", "default"), ("b", "default"), ("c", "wiki"), ("d", "wiki")] {
        start_server(&balancer, id, pool).await;
    }
    let from = |host: u8| format!("x-forwarded-for: 10.0.0.{host}\r\n");
    let (mut proxy, mut pages) = (balancer.connect().await, Vec::new());
    for (path, host, user) in [("/", 1, "alice"), ("/wiki", 1, "alice"), ("/", 2, "bob")] {
        let page = sign_in(&mut proxy, path, &from(host), &format!("NTLM {user}")).await;
        assert!(page.starts_with(user), "{page}");
        pages.push((path, host, page));
    }
    for (path, host, page) in pages {
        assert_eq!(get(&mut proxy, path, &from(3)).await.0, 401);
        assert_eq!(get(&mut proxy, path, &from(host)).await.1, page);
    }
}

#[tokio::test]
async fn a_client_signs_in_again_when_its_server_drains() {
    let balancer = Balancer::start().await;
    let at_a = start_server(&balancer, "a", "default").await;
    let mut alice = balancer.connect().await;
    assert_eq!(sign_in(&mut alice, "/", "", "NTLM alice").await, "alice at a");
    start_server(&balancer, "b", "default").await;
    start_server(&balancer, "c", "default").await;
    balancer.ok("POST /api/servers/a/drain", "").await;

    assert_eq!(get(&mut alice, "/", "").await.0, 401);
    assert_ne!(sign_in(&mut alice, "/", "", "NTLM alice").await, "alice at a");
    wait_until("the old connection closes", async || at_a.load(SeqCst) == 0).await;
}

#[tokio::test]
async fn a_signed_in_client_waits_for_its_own_server_while_that_is_full() {
    let balancer = Balancer::with_pool("queue: {timeout: 300ms}").await;
    start_server(&balancer, "a", "default").await;
    balancer.ok("PATCH /api/servers/a", "max_connections=1").await;
    let (mut alice, mut other) = (balancer.connect().await, balancer.connect().await);
    sign_in(&mut alice, "/", "", "NTLM alice").await;
    other.send("GET /hang HTTP/1.1\r\nhost: a\r\n\r\n").await;
    balancer.wait_for_field("a", "in_flight", 1).await;
    start_server(&balancer, "b", "default").await;

    assert_eq!(get(&mut alice, "/", "").await.0, 503);
    drop(other);
    balancer.wait_for_field("a", "in_flight", 0).await;
    assert_eq!(get(&mut alice, "/", "").await.1, "alice at a");
}

#[tokio::test]
async fn an_http_2_clients_sign_in_is_its_own_too() {
    let balancer = Balancer::start().await;
    start_server(&balancer, "a", "default").await;
    start_server(&balancer, "b", "default").await;
    let mut alice = http2::connect(&balancer).await;
    let mut statuses = Vec::new();
    for credentials in ["NTLM hello", "NTLM alice", ""] {
        let request = Request::get("http://a/").header("authorization", credentials);
        let (reply, _) = alice.send_request(request.body(()).unwrap(), true).unwrap();
        let (head, body) = with_timeout(reply).await.unwrap().into_parts();
        http2::text(body).await.unwrap();
        statuses.push(head.status.as_u16());
    }
    assert_eq!(statuses, [401, 200, 200]);
    for _ in 0..16 {
        assert_eq!(get(&mut balancer.connect().await, "/", "").await.0, 401);
    }
}

#[tokio::test]
async fn a_sign_in_is_not_closed_to_make_room_for_other_connections() {
    // The first case passes the limit on idle connections, and the second the budget for descriptors.
    for (limit, requests, more_clients) in [(4096, 520, 0), (512, 100, 150)] {
        let balancer = descriptors::start(limit, 1, "max_connections: 1000").await;
        let mock = MockBackend::register(&balancer, "p").await;
        let signs_in = "GET / HTTP/1.1\r\nhost: a\r\nauthorization: NTLM alice\r\n\r\n";
        let mut exchanges = vec![mock.receive(&balancer, signs_in).await];
        for _ in 0..requests {
            exchanges.push(mock.receive(&balancer, GET).await);
        }
        for (client, server, _) in &mut exchanges {
            server.send(OK).await;
            assert_eq!(client.read_reply().await.0, 200);
        }
        let mut clients = Vec::new();
        for _ in 0..more_clients {
            clients.push(balancer.connect().await);
        }
        assert_eq!(exchanges[1].1.read_rest().await, "", "the next oldest is closed");

        let (alice, server, _) = &mut exchanges[0];
        alice.send(GET).await;
        server.read_head().await;
        server.send(OK).await;
        assert_eq!(alice.read_reply().await.0, 200);
    }
}
