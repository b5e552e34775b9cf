//! The PROXY protocol, from clients and to servers. These tests build version 2 headers themselves,
//! from the specification.

use std::net::SocketAddr;

use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream, UdpSocket},
};

use crate::{
    support::{
        Backend, Balancer, TestDir,
        http1::{GET, MockBackend, OK, SocketExt},
        tls::SITE_TLS,
        with_timeout,
    },
    tcp::{STREAM, with_tcp_mock},
};

const V1: &str = "PROXY TCP4 192.0.2.1 192.0.2.2 1111 443\r\n";
const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const TCP4: u8 = 0x11;
const UDP4: u8 = 0x12;

fn v2(family: u8, addresses: [SocketAddr; 2], more: &[u8]) -> Vec<u8> {
    let [SocketAddr::V4(from), SocketAddr::V4(to)] = addresses else { panic!("not IPv4") };
    let ports = [from.port(), to.port()].map(u16::to_be_bytes).concat();
    let body = [&from.ip().octets(), &to.ip().octets(), &ports[..], more].concat();
    [SIGNATURE, &[0x21, family], &(body.len() as u16).to_be_bytes(), &body].concat()
}

fn proxied_addresses() -> [SocketAddr; 2] {
    ["192.0.2.1:1111", "192.0.2.2:443"].map(|side| side.parse().unwrap())
}

#[tokio::test]
async fn a_trusted_peer_must_name_its_client_and_no_other_is_believed() {
    let (dir, a) = (TestDir::with_certificate().await, Backend::start("a"));
    let yaml = format!(
        "trusted_proxies: [127.0.0.1]\nproxy_protocol: true\ntls: {{{SITE_TLS}, proxy_protocol: true}}"
    );
    let balancer = dir.serve(&yaml).await;
    balancer.add("a", a.url()).await;
    let seen = || a.state().requests.pop().unwrap().headers()["x-forwarded-for"].clone();
    let request = "GET / HTTP/1.1\r\nhost: a\r\nx-forwarded-for: 203.0.113.9\r\n\r\n";
    let padding = [&[4, 8, 0][..], &[0; 2048]].concat();
    for (header, client) in [
        (V1.into(), "192.0.2.1"),
        ("PROXY TCP6 2001:db8::1 ::1 1 2\r\n".into(), "2001:db8::1"),
        (v2(TCP4, proxied_addresses(), &padding), "192.0.2.1"),
        ([SIGNATURE, &[0x20, 0, 0, 0]].concat(), "203.0.113.9, 127.0.0.1"),
    ] {
        for piece in [3, usize::MAX] {
            let mut stream = balancer.connect().await;
            stream.set_nodelay(true).unwrap();
            for part in [&header[..], request.as_bytes()].concat().chunks(piece) {
                stream.write_all(part).await.unwrap();
            }
            assert_eq!((stream.read_reply().await.0, seen()), (200, client.parse().unwrap()));
        }
    }
    let address = balancer.listener(0).await;
    assert_eq!(dir.curl(&format!("--haproxy-protocol https://{address}")).await, "a");
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.send(V1).await;
    let mut stream = dir.tls_handshake(stream).await;
    stream.send(GET).await;
    assert_eq!((stream.read_reply().await.0, seen()), (200, "192.0.2.1".parse().unwrap()));

    for bad in [GET, "PROXY TCP4 nonsense\r\n", &format!("PROXY {}", "x".repeat(200))] {
        let mut stream = balancer.connect().await;
        stream.send(bad).await;
        assert_eq!(stream.read_rest().await, "");
    }
    for (sent, status) in [([V1, GET].concat(), 400), (request.to_owned(), 200)] {
        let untrusted = TcpSocket::new_v4().unwrap();
        untrusted.bind(([127, 0, 0, 2], 0).into()).unwrap();
        let mut stream = untrusted.connect(balancer.proxy[7..].parse().unwrap()).await.unwrap();
        stream.send(&sent).await;
        assert_eq!(stream.read_reply().await.0, status);
    }
    assert_eq!(seen(), "127.0.0.2");
}

#[tokio::test]
async fn trust_for_proxy_headers_can_be_set_apart_from_trust_for_http_headers() {
    let yaml = |trusted: &str| format!("proxy_protocol: true\ntrusted_proxies: {trusted}");
    // A load balancer that keeps the client's address makes its PROXY headers come from anywhere.
    let trusted = "{proxy_protocol: [0.0.0.0/0], headers: [192.0.2.7]}";
    let (balancer, a) = (TestDir::new().serve(&yaml(trusted)).await, Backend::start("a"));
    balancer.add("a", a.url()).await;
    let request = "GET / HTTP/1.1\r\nhost: a\r\n\
                   x-real-ip: 203.0.113.9\r\nx-forwarded-for: 203.0.113.9\r\n\r\n";
    let real_ip = async |header: &str| {
        assert_eq!(balancer.send_raw(&[header, request].concat()).await.0, 200);
        a.state().requests.pop().unwrap().headers()["x-real-ip"].clone()
    };
    assert_eq!(real_ip(V1).await, "192.0.2.1");
    assert_eq!(real_ip("PROXY UNKNOWN\r\n").await, "127.0.0.1");
    assert_eq!(real_ip("PROXY TCP4 192.0.2.7 192.0.2.2 1111 443\r\n").await, "203.0.113.9");

    balancer.reload(&yaml("{proxy_protocol: [10.0.0.0/8], headers: [127.0.0.1]}")).await;
    assert_eq!(real_ip("").await, "203.0.113.9");
    assert_eq!(balancer.send_raw(&[V1, request].concat()).await.0, 400);

    for (trusted, advice) in [
        ("{headers: [127.0.0.1]}", "under its `proxy_protocol`"),
        ("{header: [127.0.0.1]}", "headers"),
        ("{proxy_protocol: [10.0.0.0/33]}", "like 10.0.0.0/8"),
    ] {
        balancer.dir.write("steelyard.yaml", &yaml(trusted));
        let error = balancer.run("reload").await.unwrap_err();
        assert!(error.contains(advice), "{error}");
    }
}

#[tokio::test]
async fn a_stream_passes_the_client_on_in_the_version_that_its_pool_asks_for() {
    let yaml =
        format!("trusted_proxies: [127.0.0.1]\nstreams: [{{{STREAM}, proxy_protocol: true}}]");
    let (balancer, address, listener) = with_tcp_mock(&yaml).await;
    for (version, expected) in
        [("v1", V1.into()), ("v2", v2(TCP4, proxied_addresses(), &[])), ("off", vec![])]
    {
        balancer.ok("PATCH /api/pools/db", json!({"send_proxy": version})).await;
        let mut client = TcpStream::connect(address).await.unwrap();
        client.send(&format!("{V1}hello")).await;
        client.shutdown().await.unwrap();
        let mut received = Vec::new();
        with_timeout(listener.accept()).await.unwrap().0.read_to_end(&mut received).await.unwrap();
        assert_eq!(received, [&expected[..], b"hello"].concat());
    }
    // A probe has no client, so its header has the addresses of its own connection.
    balancer.ok("PATCH /api/pools/db", "send_proxy=v1").await;
    balancer
        .register(json!({"pool": "db", "url": format!("tcp://{}", listener.local_addr().unwrap())}))
        .await;
    let (mut probe, from) = with_timeout(listener.accept()).await.unwrap();
    let (from, to) = (from.port(), listener.local_addr().unwrap().port());
    assert_eq!(probe.read_rest().await, format!("PROXY TCP4 127.0.0.1 127.0.0.1 {from} {to}\r\n"));
}

#[tokio::test]
async fn with_send_proxy_http_clients_never_share_an_upstream_connection() {
    let dir = TestDir::new();
    dir.write("steelyard.yaml", "pools: {default: {send_proxy: v1}}");
    let balancer: Balancer =
        dir.start(&mut dir.command("serve -c steelyard.yaml --workers 1")).await;
    let (mock, mut pairs) = (MockBackend::register(&balancer, "p").await, Vec::new());
    for _ in 0..2 {
        let (mut client, mut server, head) = mock.receive(&balancer, GET).await;
        let [from, to] = [client.local_addr(), client.peer_addr()].map(|side| side.unwrap().port());
        assert!(
            head.starts_with(&format!("PROXY TCP4 127.0.0.1 127.0.0.1 {from} {to}\r\nGET /")),
            "{head}"
        );
        server.send(OK).await;
        client.read_reply().await;
        pairs.push((client, server));
    }
    for (client, server) in &mut pairs {
        client.send(GET).await;
        assert!(server.read_head().await.starts_with("GET /"));
    }
    let (mut client, mut server) = pairs.remove(0);
    server.send(OK).await;
    client.read_reply().await;
    drop(client);
    assert_eq!(server.read_rest().await, "", "it goes with its client");
}

#[tokio::test]
async fn each_datagram_names_its_client() {
    let yaml = "streams: [{protocol: udp, listen: '127.0.0.1:0', pool: dns}]\npools: {dns: {send_proxy: v2}}";
    let (balancer, server) =
        (TestDir::new().serve(yaml).await, UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let url = format!("udp://{}", server.local_addr().unwrap());
    balancer.register(json!({"pool": "dns", "url": url, "health": "off"})).await;
    let (address, mut received) = (balancer.listener(0).await, [0; 64]);
    let client = crate::udp::client(address).await;
    for _ in 0..2 {
        client.send(b"hello").await.unwrap();
        let length = with_timeout(server.recv(&mut received)).await.unwrap();
        assert_eq!(
            received[..length],
            [v2(UDP4, [client.local_addr().unwrap(), address], &[]), b"hello".into()].concat()
        );
    }
}
