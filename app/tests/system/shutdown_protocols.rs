//! A stop or an upgrade finishes what it has started, in every protocol. Each test runs once with
//! SIGTERM and once with SIGUSR2.

use std::{
    io::ErrorKind::ConnectionReset,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream, UdpSocket},
    sync::Semaphore,
    time::sleep,
};

use crate::support::{
    Backend, Balancer, TestDir, UpgradableBalancer,
    http1::{GET, MockBackend, SocketExt},
    raw_http2::{self, DEFAULT_WINDOW, END_STREAM, RawHttp2, connect_with_small_buffer},
    tls::SITE_TLS,
    wait_until, with_timeout,
};

/// Longer than an idle client is given to answer a GOAWAY, or to send its first request.
const STALL: Duration = Duration::from_millis(2600);
const TCP_STREAM: &str = "{listen: '127.0.0.1:0', pool: db}";

/// A balancer with one worker, which one signal is going to end.
struct Scenario {
    process: UpgradableBalancer,
    signal: Signal,
}

impl Scenario {
    async fn run(yaml: &str, test: impl AsyncFn(Self)) {
        let start = async |signal| {
            let dir = TestDir::with_certificate().await;
            dir.write("steelyard.yaml", &format!("pid_file: pid\naccess_log: a.log\n{yaml}"));
            let balancer = dir.start(&mut dir.command("serve -c steelyard.yaml --workers 1")).await;
            test(Self { process: UpgradableBalancer(balancer), signal }).await;
        };
        tokio::join!(start(Signal::TERM), start(Signal::USR2));
    }

    fn balancer(&self) -> &Balancer {
        &self.process.0
    }

    fn address(&self) -> SocketAddr {
        self.balancer().proxy[7..].parse().unwrap()
    }

    /// Sends the signal, and returns once the worker has begun to close its idle connections.
    async fn begin(&self) {
        let mut idle = self.balancer().connect().await;
        // The balancer answers this by itself.
        idle.send("OPTIONS * HTTP/1.1\r\nhost: a\r\nmax-forwards: 0\r\n\r\n").await;
        idle.read_reply().await;
        self.balancer().signal(self.signal);
        assert_eq!(idle.read_rest().await, "");
    }

    /// Waits for the exit, and returns the access log without the request of [`Self::begin`].
    async fn finish(mut self) -> Vec<Value> {
        assert!(self.process.0.exit().await.success());
        let log = self.balancer().dir.read("a.log");
        let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        lines.filter(|line| line["method"] != "OPTIONS").collect()
    }

    async fn add_tcp_server(&self) -> TcpListener {
        let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("tcp://{}", server.local_addr().unwrap());
        self.balancer().register(json!({"pool": "db", "url": url, "health": "off"})).await;
        server
    }
}

/// Relays one connection, and can hold back what the client sends.
struct Relay {
    /// One permit for each byte that may pass.
    allowed: Arc<Semaphore>,
    is_holding: Arc<AtomicBool>,
}

impl Relay {
    async fn connect(to: SocketAddr, allowed: usize) -> (Self, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (mut from_client, mut to_client) = listener.accept().await.unwrap().0.into_split();
        let server = TcpStream::connect(to).await.unwrap();
        server.set_nodelay(true).unwrap();
        let (mut from_server, mut to_server) = server.into_split();
        let relay = Self { allowed: Semaphore::new(allowed).into(), is_holding: Arc::default() };
        let (allowed, is_holding) = (relay.allowed.clone(), relay.is_holding.clone());
        tokio::spawn(async move { tokio::io::copy(&mut from_server, &mut to_client).await });
        tokio::spawn(async move {
            while let Ok(byte) = from_client.read_u8().await {
                is_holding.store(allowed.available_permits() == 0, Relaxed);
                let _ = allowed.acquire().await.map(|permit| permit.forget());
                let _ = to_server.write_u8(byte).await;
            }
        });
        (relay, client)
    }

    fn hold_after(&self, bytes: usize) {
        self.allowed.forget_permits(usize::MAX);
        self.allowed.add_permits(bytes);
    }

    async fn wait_until_holding(&self) {
        wait_until("the relay holds bytes", async || self.is_holding.load(Relaxed)).await;
    }

    fn release(&self) {
        self.allowed.close();
    }
}

#[tokio::test]
async fn a_slow_http_2_download_arrives_whole() {
    // The smaller body is all in the kernel's buffers by the time of the signal.
    let download = async |size: usize| {
        Scenario::run("", async |scenario| {
            let backend = Backend::start("x".repeat(size).leak());
            scenario.balancer().add("a", backend.url()).await;
            let mut client = RawHttp2::connect(scenario.address(), 1 << 30).await;
            client.send(&raw_http2::get(1)).await;
            let mut data = client.next_data().await;
            scenario.begin().await;
            sleep(STALL).await;
            let mut received = data.payload.len();
            while data.flags & END_STREAM == 0 {
                client.open_window(data.payload.len() as u32).await;
                sleep(Duration::from_millis(1)).await;
                data = client.next_data().await;
                received += data.payload.len();
            }
            assert_eq!(received, size);
            drop(client);
            let log = scenario.finish().await;
            assert_eq!((&log[0]["bytes"], &log[0]["error"]), (&size.into(), &Value::Null));
        })
        .await
    };
    tokio::join!(download(10_000_000), download(1_000_000));
}

#[tokio::test]
async fn a_slow_http_1_download_arrives_whole_although_its_client_sends_more() {
    Scenario::run("", async |scenario| {
        let backend = Backend::start("x".repeat(1_000_000).leak());
        scenario.balancer().add("a", backend.url()).await;
        let mut client = connect_with_small_buffer(scenario.address()).await;
        client.send(GET).await;
        client.read_head().await;
        scenario.begin().await;
        client.send(GET).await;
        with_timeout(client.read_exact(&mut vec![0; 1_000_000])).await.unwrap();
        drop(client);
        scenario.finish().await;
    })
    .await;
}

#[tokio::test]
async fn a_half_received_request_is_answered() {
    Scenario::run("", async |scenario| {
        let (balancer, backend) = (scenario.balancer(), Backend::start("a"));
        balancer.add("a", backend.url()).await;
        let post = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 4\r\n\r\nbody";
        let mut clients = Vec::new();
        // The first byte of a POST could also begin the HTTP/2 preface.
        for sent in [1, 20, post.len() - 2] {
            let (start, rest) = post.split_at(sent);
            for (before, after) in [("", start), (GET, start), (&[GET, start].concat(), "")] {
                let mut client = balancer.connect().await;
                if !before.is_empty() {
                    client.send(before).await;
                    client.read_reply().await;
                }
                client.send(after).await;
                clients.push((client, rest));
            }
        }
        let mut http2 = RawHttp2::connect(scenario.address(), DEFAULT_WINDOW).await;
        let head = raw_http2::get(1);
        http2.send(&head[..11]).await;

        scenario.begin().await;
        sleep(STALL).await;
        for (mut client, rest) in clients {
            client.send(rest).await;
            let reply = client.read_rest().await;
            assert!(reply.contains("connection: close\r\n") && reply.ends_with("\na"), "{reply}");
        }
        http2.send(&head[11..]).await;
        assert_eq!(http2.next_data().await.payload, b"a");
        drop(http2);
        assert!(scenario.finish().await.iter().all(|line| line["error"].is_null()));
    })
    .await;
}

#[tokio::test]
async fn a_half_received_admin_call_is_answered_before_an_upgrade() {
    let (process, _systemd) = UpgradableBalancer::start().await;
    let call = "GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n";
    let connect = async || {
        let mut caller = TcpStream::connect(&process.0.admin[7..]).await.unwrap();
        caller.send(call).await;
        caller.read_reply().await;
        caller
    };
    let (mut caller, mut idle) = (connect().await, connect().await);
    caller.send(&call[..20]).await;
    let finish_call = async {
        assert_eq!(idle.read_rest().await, "");
        sleep(Duration::from_millis(100)).await;
        caller.send(&call[20..]).await;
        assert_eq!(caller.read_reply().await.0, 200);
    };
    tokio::join!(process.upgrade(), finish_call);
}

#[tokio::test]
async fn a_handshake_under_way_is_finished_and_its_request_is_answered() {
    let yaml = format!("trusted_proxies: [127.0.0.1]\ntls: {{{SITE_TLS}, proxy_protocol: true}}");
    Scenario::run(&yaml, async |scenario| {
        const HEADER: &str = "PROXY UNKNOWN\r\n";
        let (balancer, backend) = (scenario.balancer(), Backend::start("a"));
        balancer.add("a", backend.url()).await;
        let address = balancer.listener(0).await;
        let mut silent = TcpStream::connect(address).await.unwrap();
        // The bytes stop within the PROXY header, after it, within the ClientHello, and within the
        // record that holds the request.
        let (relays, clients): (Vec<_>, Vec<_>) =
            join_all([5, HEADER.len(), 50, 100_000].map(|sent| Relay::connect(address, sent)))
                .await
                .into_iter()
                .unzip();
        let requests = relays.iter().zip(clients).map(async |(relay, mut client)| {
            client.send(HEADER).await;
            let mut client = balancer.dir.tls_handshake(client).await;
            if !relay.allowed.is_closed() {
                client.send(GET).await;
                client.read_reply().await;
                relay.hold_after(10);
            }
            client.send(GET).await;
            assert_eq!(client.read_reply().await, (200, "a".into()));
        });
        let stop = async {
            join_all(relays.iter().map(Relay::wait_until_holding)).await;
            scenario.balancer().signal(scenario.signal);
            // This client has sent nothing, so it is closed with the idle ones.
            silent.read_rest().await;
            relays.iter().for_each(Relay::release);
        };
        tokio::join!(join_all(requests), stop);
        scenario.finish().await;
    })
    .await;
}

#[tokio::test]
async fn an_idle_tls_client_gets_a_close_notify() {
    Scenario::run(&format!("tls: {{{SITE_TLS}}}"), async |scenario| {
        let (dir, address) = (&scenario.balancer().dir, scenario.balancer().listener(0).await);
        let (unused, mut used) = (dir.connect_tls(address).await, dir.connect_tls(address).await);
        used.send(GET).await;
        used.read_reply().await;
        scenario.begin().await;
        for mut client in [unused, used] {
            // Without a close_notify, this read fails.
            assert_eq!(with_timeout(client.read(&mut [0])).await.unwrap(), 0);
        }
        scenario.finish().await;
    })
    .await;
}

#[tokio::test]
async fn websockets_tcp_streams_and_unanswered_datagrams_go_on() {
    let udp_stream = "{protocol: udp, listen: '127.0.0.1:0', pool: dns}";
    Scenario::run(&format!("streams: [{TCP_STREAM}, {udp_stream}]"), async |scenario| {
        let balancer = scenario.balancer();
        let upgrade = "connection: upgrade\r\nupgrade: websocket\r\n\r\n";
        let (mock, listener) =
            (MockBackend::register(balancer, "p").await, scenario.add_tcp_server().await);
        let (mut websocket, mut its_server, _) =
            mock.receive(balancer, &format!("GET / HTTP/1.1\r\nhost: a\r\n{upgrade}")).await;
        let stream = TcpStream::connect(balancer.listener(0).await).await.unwrap();
        let stream = (stream, with_timeout(listener.accept()).await.unwrap().0);
        let dns = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let url = format!("udp://{}", dns.local_addr().unwrap());
        balancer.register(json!({"pool": "dns", "url": url, "health": "off"})).await;
        let resolver = crate::udp::client(balancer.listener(1).await).await;
        resolver.send(b"?").await.unwrap();
        let (_, flow) = with_timeout(dns.recv_from(&mut [0])).await.unwrap();

        scenario.begin().await;
        // An upgrade closes its idle connections only when the time for a flow's reply is over too.
        if scenario.signal == Signal::TERM {
            dns.send_to(b"!", flow).await.unwrap();
            assert_eq!(with_timeout(resolver.recv(&mut [0])).await.unwrap(), 1);
        }
        its_server.send(&format!("HTTP/1.1 101 Go\r\n{upgrade}")).await;
        assert!(!websocket.read_head().await.contains("close"));
        for (mut client, mut server) in [(websocket, its_server), stream] {
            client.send("ping").await;
            server.read_until("ping").await;
            server.send("pong").await;
            drop(server);
            assert_eq!(client.read_rest().await, "pong");
        }
        let log = scenario.finish().await;
        assert!(log.len() == 3 && log.iter().all(|line| line["error"].is_null()), "{log:?}");
    })
    .await;
}

#[tokio::test]
async fn what_the_end_of_the_grace_period_cuts_is_logged_as_cut() {
    let yaml = format!("grace: {{stop: 300ms, upgrade: 300ms}}\nstreams: [{TCP_STREAM}]");
    Scenario::run(&yaml, async |scenario| {
        let balancer = scenario.balancer();
        let (mock, listener) =
            (MockBackend::register(balancer, "p").await, scenario.add_tcp_server().await);
        let endless = |mut server: TcpStream| async move {
            server.send("HTTP/1.1 200 OK\r\ncontent-length: 999999999\r\n\r\n").await;
            tokio::io::copy(&mut tokio::io::repeat(b'x'), &mut server).await
        };
        let (mut http1, server, _) = mock.receive(balancer, GET).await;
        tokio::spawn(endless(server));
        http1.read_head().await;
        let mut http2 = RawHttp2::connect(scenario.address(), DEFAULT_WINDOW).await;
        http2.send(&raw_http2::get(1)).await;
        tokio::spawn(endless(mock.accept().await));
        let mut window = DEFAULT_WINDOW as usize;
        while window > 0 {
            window -= http2.next_data().await.payload.len();
        }
        let _unanswered = mock.receive(balancer, &GET.replace("GET", "DELETE")).await;
        // For these two, only a reset can show that there was more to come.
        let (mut http10, mut server, _) = mock.receive(balancer, "GET / HTTP/1.0\r\n\r\n").await;
        server.send("HTTP/1.0 200 OK\r\n\r\nhalf").await;
        http10.read_until("half").await;
        let mut stream = TcpStream::connect(balancer.listener(0).await).await.unwrap();
        let mut its_server = with_timeout(listener.accept()).await.unwrap().0;
        its_server.send("part one").await;
        stream.read_until("part one").await;

        balancer.signal(scenario.signal);
        let log = scenario.finish().await;
        for mut client in [http10, stream] {
            assert_eq!(client.read(&mut [0]).await.unwrap_err().kind(), ConnectionReset);
        }
        let expected = [
            json!(["GET", "HTTP/1.1", 200, http1.read_rest().await.len()]),
            json!(["GET", "HTTP/2.0", 200, DEFAULT_WINDOW]),
            json!(["DELETE", "HTTP/1.1", 499, 0]),
            json!(["GET", "HTTP/1.0", 200, 4]),
            json!(["TCP", "TCP", 200, 8]),
        ];
        assert_eq!(log.len(), expected.len(), "{log:?}");
        for line in log {
            let facts = json!([line["method"], line["protocol"], line["status"], line["bytes"]]);
            assert!(expected.contains(&facts), "{facts} is not in {expected:?}");
            assert_eq!(line["error"], "The balancer stopped before the reply had ended.");
        }
    })
    .await;
}

/// After a stop, no process is left to take the client's next request, so only an upgrade is tested.
#[tokio::test]
async fn a_request_that_follows_a_reply_from_before_an_upgrade_is_served() {
    let dir = TestDir::new();
    dir.write("steelyard.yaml", "pid_file: pid");
    let balancer = dir.start(&mut dir.command("serve -c steelyard.yaml --workers 1")).await;
    let scenario = Scenario { process: UpgradableBalancer(balancer), signal: Signal::USR2 };
    let mock = MockBackend::register(scenario.balancer(), "p").await;
    let (mut client, mut server, _) = mock.receive(scenario.balancer(), GET).await;
    server.send("HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\no").await;
    assert!(!client.read_until("\r\n\r\no").await.contains("connection: close"));
    scenario.begin().await;

    server.send("k").await;
    client.read_until("k").await;
    client.send("OPTIONS * HTTP/1.1\r\nhost: a\r\nmax-forwards: 0\r\n\r\n").await;
    let head = client.read_head().await;
    assert!(head.starts_with("HTTP/1.1 200") && head.contains("connection: close"), "{head}");
}
