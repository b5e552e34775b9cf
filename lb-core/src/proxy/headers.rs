//! What changes in a message's head as it passes through (RFC 9110 §7.6, RFC 9112 §3.2).

use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Uri, Version,
    header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE},
    request, response,
    uri::PathAndQuery,
};

use super::refusal::Refusal;

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
static PROXY_CONNECTION: HeaderName = HeaderName::from_static("proxy-connection");
static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Turns a client's request head into the one a server gets. Only an HTTP/1.0 request can be left
/// without a `Host`.
pub(super) fn for_server(head: &mut request::Parts, client: &HeaderValue) -> Result<(), Refusal> {
    if head.method == Method::CONNECT {
        return Err(Refusal::Tunnel);
    }
    let host = take_host(head)?;
    head.version = Version::HTTP_11;
    let headers = &mut head.headers;
    remove_hop_by_hop(headers);
    // What a client says of earlier hops cannot be checked, so it is replaced.
    headers.insert(&FORWARDED_FOR, client.clone());
    headers.insert(&FORWARDED_PROTO, HeaderValue::from_static("http"));
    match host {
        Some(host) => headers.insert(&FORWARDED_HOST, host),
        None => headers.remove(&FORWARDED_HOST),
    };
    Ok(())
}

/// The host that the request is for. A target in absolute form outranks the header, and is
/// rewritten to the origin form that servers expect.
fn take_host(head: &mut request::Parts) -> Result<Option<HeaderValue>, Refusal> {
    let mut hosts = head.headers.get_all(HOST).iter();
    let host = match (hosts.next(), hosts.next()) {
        (Some(host), None) => Some(host.clone()),
        (None, _) if head.version == Version::HTTP_10 => None,
        _ => return Err(Refusal::BadHost),
    };
    let Some(authority) = head.uri.authority() else { return Ok(host) };
    let host = HeaderValue::try_from(authority.as_str()).map_err(|_| Refusal::BadHost)?;
    if authority.as_str().contains('@') {
        return Err(Refusal::BadHost);
    }
    let target = head.uri.path_and_query().map(PathAndQuery::to_string);
    head.uri = target.and_then(|target| Uri::try_from(target).ok()).unwrap_or_default();
    head.headers.insert(HOST, host.clone());
    Ok(Some(host))
}

pub(super) fn for_client(head: &mut response::Parts) {
    head.version = Version::HTTP_11;
    remove_hop_by_hop(&mut head.headers);
    // hyper frames the body again, in a way that the client's version understands.
    if head.headers.get(TRANSFER_ENCODING).is_some_and(|coding| coding == "chunked") {
        head.headers.remove(TRANSFER_ENCODING);
    }
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let is_hop_by_hop = |name: &HeaderName| {
        [&CONNECTION, &KEEP_ALIVE, &PROXY_CONNECTION, &TE, &UPGRADE, &TRANSFER_ENCODING]
            .contains(&name)
    };
    // One pass over the names is cheaper than a look-up for each, and most messages end here.
    if !headers.keys().any(is_hop_by_hop) {
        return;
    }
    for name in named_by_connection(headers) {
        headers.remove(name);
    }
    for name in [&CONNECTION, &KEEP_ALIVE, &PROXY_CONNECTION, &TE, &UPGRADE] {
        headers.remove(name);
    }
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
}

/// The fields that `Connection` lists, except those that frame or address the message: removing
/// one of them would let a sender change what the message means on the next hop.
fn named_by_connection(headers: &HeaderMap) -> Vec<HeaderName> {
    headers
        .get_all(CONNECTION)
        .iter()
        .flat_map(|list| list.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|option| !option.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|option| HeaderName::from_bytes(option).ok())
        .filter(|name| ![HOST, CONTENT_LENGTH, TRANSFER_ENCODING].contains(name))
        .collect()
}
