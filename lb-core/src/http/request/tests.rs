use std::net::IpAddr;

use http::{HeaderValue, Request, Version, request::Parts, uri::Scheme};

use super::*;
use crate::{
    config::{HostHeader, TrustedProxies},
    http::forwarded::{Peer, request_id},
};

const CLIENT: &str = "203.0.113.7";
const TRUSTED_PROXY: &str = "10.0.0.2";

/// Parses a head such as `GET / HTTP/1.1|host: a`, where `|` stands for a line break.
fn parts(head: &str) -> Parts {
    let mut lines = head.split('|');
    let [method, target, version] = Vec::from_iter(lines.next().unwrap().split(' '))[..] else {
        panic!("no request line in {head}")
    };
    let version = match version {
        "HTTP/1.0" => Version::HTTP_10,
        "HTTP/2" => Version::HTTP_2,
        _ => Version::HTTP_11,
    };
    let request = Request::builder().method(method).uri(target).version(version);
    let headers = lines.map(|line| line.split_once(": ").unwrap());
    let request = headers.fold(request, |request, (name, value)| request.header(name, value));
    request.body(()).unwrap().into_parts().0
}

fn server_host() -> HeaderValue {
    HeaderValue::from_static("server:80")
}

/// Rewrites `head` as sent by `peer`, and passes it to `then` with the client's address.
fn rewrite<T>(
    peer: &str,
    head: &str,
    then: impl FnOnce(RequestHead, IpAddr) -> T,
) -> Result<T, RequestError> {
    let rules = RewriteRules {
        trusted_proxies: TrustedProxies(vec!["10.0.0.0/8".parse().unwrap()]),
        reserved_cookie: Some("session".to_owned()),
    };
    let (peer, id) = (Peer::new(peer.parse().unwrap(), false), HeaderValue::from_static("id-1"));
    let had_length = head.contains("|content-length:");
    let mut head = RequestHead::parse(parts(head))?;
    let client = head.rewrite(&peer, &id, had_length, &rules)?;
    Ok(then(head, client))
}

fn http1_lines(head: &RequestHead, body_length: Option<u64>) -> Vec<String> {
    let mut output = Vec::new();
    head.write_http1(body_length, server_host, &mut output);
    let text = String::from_utf8(output).unwrap();
    text.strip_suffix("\r\n\r\n").unwrap().split("\r\n").map(str::to_owned).collect()
}

/// The lines that a server gets, apart from the forwarded headers, sorted.
fn own_lines(head: &str, body_length: Option<u64>) -> Vec<String> {
    let mut lines = rewrite(CLIENT, head, |head, _| http1_lines(&head, body_length)).unwrap();
    lines.retain(|line| !line.starts_with("x-") && !line.starts_with("via:"));
    lines.sort();
    lines
}

#[test]
fn a_plain_request_gains_the_forwarded_headers_whether_or_not_they_are_merged() {
    for merges in [false, true] {
        let lines = rewrite(CLIENT, "GET /a?b HTTP/1.1|host: site|accept: */*", |mut head, _| {
            if merges {
                head.merge_forwarded_headers();
            }
            http1_lines(&head, Some(0))
        });
        let expected = [
            "GET /a?b HTTP/1.1",
            "host: site",
            "accept: */*",
            "x-real-ip: 203.0.113.7",
            "x-forwarded-for: 203.0.113.7",
            "x-forwarded-proto: http",
            "x-forwarded-host: site",
            "x-request-id: id-1",
            "via: 1.1 steelyard",
        ];
        assert_eq!(lines.unwrap(), expected);
    }
}

#[test]
fn only_a_trusted_proxy_may_name_the_client() {
    let head = "GET / HTTP/1.1|host: a|x-forwarded-for: 198.51.100.1|x-forwarded-proto: https|x_real_ip: 1.1.1.1";
    let seen = |peer| {
        let names = ["x-real-ip", "x-forwarded-for", "x-forwarded-proto", "x_real_ip"];
        let value = |head: &RequestHead, name| {
            head.headers().get(name).map_or("", |value| value.to_str().unwrap()).to_owned()
        };
        rewrite(peer, head, |head, client| {
            (client.to_string(), names.map(|name| value(&head, name)))
        })
        .unwrap()
    };
    let (client, values) = seen(CLIENT);
    assert_eq!(client, CLIENT);
    assert_eq!(values, [CLIENT, CLIENT, "http", ""]);
    let (client, values) = seen(TRUSTED_PROXY);
    assert_eq!(client, "198.51.100.1");
    assert_eq!(values, ["198.51.100.1", "198.51.100.1, 10.0.0.2", "https", "1.1.1.1"]);
}

#[test]
fn only_a_trusted_proxy_may_set_the_request_id() {
    let headers = parts("GET / HTTP/1.1|x-request-id: given").headers;
    assert_eq!(request_id(&headers, true, || 0), "given");
    assert_eq!(request_id(&headers, false, || u128::MAX), "f".repeat(32));
}

#[test]
fn hop_by_hop_headers_are_removed_but_connection_cannot_remove_the_host() {
    let head =
        "GET / HTTP/1.1|host: a|connection: secret, host|secret: 1|keep-alive: timeout=5|kept: 2";
    assert_eq!(own_lines(head, Some(0)), ["GET / HTTP/1.1", "host: a", "kept: 2"]);
}

#[test]
fn an_upgrade_passes_unless_it_is_to_http_or_tls() {
    let offer = |protocols| {
        own_lines(
            &format!("GET / HTTP/1.1|host: a|connection: upgrade|upgrade: {protocols}"),
            Some(0),
        )
    };
    assert_eq!(offer("h2c, TLS/1.2"), ["GET / HTTP/1.1", "host: a"]);
    assert_eq!(
        offer("h2c, websocket"),
        ["GET / HTTP/1.1", "connection: Upgrade", "host: a", "upgrade: websocket"]
    );
}

#[test]
fn framing_comes_from_the_body_and_not_from_the_headers() {
    let framing = |head, body_length| {
        let is_framing = |line: &String| {
            line.starts_with("content-length") || line.starts_with("transfer-encoding")
        };
        Vec::from_iter(own_lines(head, body_length).into_iter().filter(is_framing)).join("|")
    };
    assert_eq!(framing("PUT / HTTP/1.1|host: a|content-length: 9", Some(5)), "content-length: 5");
    assert_eq!(
        framing("PUT / HTTP/1.1|host: a|transfer-encoding: Chunked", None),
        "transfer-encoding: chunked"
    );
    assert_eq!(framing("POST http://a/ HTTP/2", Some(0)), "content-length: 0");
    assert_eq!(framing("GET http://a/ HTTP/2", Some(0)), "");
}

#[test]
fn split_cookies_are_merged_and_the_reserved_one_is_removed() {
    let head = "GET http://a/ HTTP/2|cookie: a=1|cookie: session=2|cookie: b=3";
    assert_eq!(own_lines(head, Some(0)), ["GET / HTTP/1.1", "cookie: a=1; b=3", "host: a"]);
}

#[test]
fn the_host_follows_the_pool_in_both_protocols() {
    let fixed = HostHeader::Fixed(HeaderValue::from_static("fixed"));
    for (head, rule, host) in [
        ("GET / HTTP/1.1|host: a", HostHeader::Client, "a"),
        ("GET http://b?q HTTP/1.1|host: a", HostHeader::Client, "b"),
        ("GET / HTTP/1.0", HostHeader::Client, "server:80"),
        ("GET / HTTP/1.1|host: a", HostHeader::Server, "server:80"),
        ("GET / HTTP/1.1|host: a", fixed, "fixed"),
    ] {
        let check = |mut head: RequestHead, _| {
            head.host_header = rule;
            let hosts =
                http1_lines(&head, Some(0)).into_iter().filter(|line| line.starts_with("host:"));
            assert_eq!(Vec::from_iter(hosts), [format!("host: {host}")]);
            let http2 = head.to_http2(None, &Scheme::HTTP, server_host, server_host);
            assert_eq!(http2.uri().authority().unwrap(), host);
        };
        rewrite(CLIENT, head, check).unwrap();
    }
}

#[test]
fn a_head_that_cannot_be_forwarded_says_why() {
    let looping = format!("GET / HTTP/1.1|host: a{}", "|via: 1.1 steelyard".repeat(10));
    for (head, error) in [
        ("GET / HTTP/1.1", RequestError::BadHost),
        ("GET / HTTP/1.1|host: a|host: b", RequestError::BadHost),
        ("GET / HTTP/1.1|host: a/b", RequestError::BadHost),
        ("GET * HTTP/1.1|host: a", RequestError::BadTarget),
        ("CONNECT a:443 HTTP/1.1|host: a", RequestError::Connect),
        (
            "PUT / HTTP/1.1|host: a|content-length: 1|transfer-encoding: chunked",
            RequestError::AmbiguousLength,
        ),
        (
            "PUT / HTTP/1.1|host: a|transfer-encoding: chunked, chunked",
            RequestError::AmbiguousLength,
        ),
        ("PUT / HTTP/1.1|host: a|transfer-encoding: gzip, chunked", RequestError::UnknownCoding),
        ("OPTIONS * HTTP/1.1|host: a|max-forwards: 0", RequestError::OptionsEndsHere),
        ("TRACE / HTTP/1.1|host: a|max-forwards: 0", RequestError::TraceEndsHere),
        (&looping, RequestError::Loop),
    ] {
        assert_eq!(rewrite(CLIENT, head, |_, _| ()), Err(error), "{head}");
    }
}
