//! Rewrites a client's request head so that it can be sent to any server.

use std::net::IpAddr;

use http::{
    HeaderMap, HeaderValue, Method, Version,
    header::{
        AUTHORIZATION, CONNECTION, COOKIE, EXPECT, MAX_FORWARDS, TE, TRANSFER_ENCODING, UPGRADE,
    },
};

use super::{RequestError, RequestHead};
use crate::{
    config::TrustedProxies,
    http::{
        cookie,
        forwarded::{self, ForwardedHeaders, Peer},
        headers::{self, list_contains, list_items},
    },
    model::is_hop_by_hop,
};

/// The settings that rewriting depends on.
#[derive(Clone)]
pub(crate) struct RewriteRules {
    pub trusted_proxies: TrustedProxies,
    /// A cookie that servers must never see, such as the dashboard's session.
    pub reserved_cookie: Option<String>,
}

impl<'a> RequestHead<'a> {
    /// Removes the hop-by-hop headers and adds the forwarded headers. Returns the address of the
    /// client, which differs from the peer's if the peer is a trusted proxy.
    ///
    /// `had_length` says that the client sent `Content-Length`. hyper hides that header when the
    /// request also has `Transfer-Encoding`.
    pub fn rewrite(
        &mut self,
        peer: &'a Peer,
        id: &'a HeaderValue,
        had_length: bool,
        rules: &RewriteRules,
    ) -> Result<IpAddr, RequestError> {
        // One pass over the headers saves most requests all of the look-ups below.
        let (mut has_plain_connection, mut has_hop_headers) = (false, false);
        let (mut has_cookies, mut has_earlier_hops) = (false, false);
        for (name, value) in &self.headers {
            match *name {
                CONNECTION if headers::is_keep_alive_or_close(value.as_bytes()) => {
                    has_plain_connection = true
                }
                AUTHORIZATION => self.signs_in_connection |= headers::is_connection_bound(value),
                COOKIE => has_cookies = true,
                EXPECT | MAX_FORWARDS => has_hop_headers = true,
                _ if is_hop_by_hop(name) => has_hop_headers = true,
                _ => has_earlier_hops |= forwarded::is_from_earlier_hop(name),
            }
        }
        if has_hop_headers {
            self.take_hop_headers(had_length)?;
        } else if has_plain_connection {
            self.headers.remove(CONNECTION);
        }
        if has_cookies {
            if self.version == Version::HTTP_2 {
                cookie::merge_lines(&mut self.headers);
            }
            if let Some(name) = &rules.reserved_cookie {
                cookie::remove(&mut self.headers, name);
            }
        }

        let forwarded = self.forwarded.insert(ForwardedHeaders::new(self.version, peer, id));
        if !has_earlier_hops {
            return Ok(peer.address);
        }
        if forwarded::is_looping(&self.headers) {
            return Err(RequestError::Loop);
        }
        let client = forwarded.resolve_client(&mut self.headers, &rules.trusted_proxies);
        self.merge_forwarded_headers();
        Ok(client)
    }

    /// Records what the hop-by-hop headers ask for, and removes them.
    fn take_hop_headers(&mut self, had_length: bool) -> Result<(), RequestError> {
        let headers = &mut self.headers;
        if headers.contains_key(TRANSFER_ENCODING) {
            let is_chunked = |coding: &&[u8]| coding.eq_ignore_ascii_case(b"chunked");
            if had_length || list_items(headers, &TRANSFER_ENCODING).filter(is_chunked).count() > 1
            {
                return Err(RequestError::AmbiguousLength);
            }
            if !headers::is_only_chunked(headers) {
                return Err(RequestError::UnknownCoding);
            }
        }
        if matches!(self.method, Method::OPTIONS | Method::TRACE) {
            decrement_max_forwards(headers, &self.method)?;
        }
        if list_contains(headers, &EXPECT, "100-continue") {
            self.expects_continue = self.version != Version::HTTP_10;
            headers.remove(EXPECT);
        }
        if self.version == Version::HTTP_11 && list_contains(headers, &CONNECTION, "upgrade") {
            self.upgrade = allowed_upgrades(headers);
        }
        self.accepts_trailers = list_contains(headers, &TE, "trailers");
        headers::remove_hop_by_hop(headers);
        Ok(())
    }
}

/// Drops offers to upgrade to HTTP/2 or TLS. Requests inside such a tunnel would bypass the routes,
/// and could forge the forwarded headers.
fn allowed_upgrades(headers: &HeaderMap) -> Option<HeaderValue> {
    let is_http = |offer: &[u8]| {
        let name = offer.split(|&byte| byte == b'/').next().unwrap_or_default();
        ["h2c", "h2", "http", "tls"].iter().any(|http| name.eq_ignore_ascii_case(http.as_bytes()))
    };
    let offers: Vec<_> = list_items(headers, &UPGRADE).filter(|offer| !is_http(offer)).collect();
    HeaderValue::from_bytes(&offers.join(&b", "[..])).ok().filter(|offers| !offers.is_empty())
}

/// At zero the request may go no further, and the proxy must answer it (RFC 9110 §7.6.2).
fn decrement_max_forwards(headers: &mut HeaderMap, method: &Method) -> Result<(), RequestError> {
    let left = headers.get(MAX_FORWARDS).and_then(|left| left.to_str().ok()?.parse::<u64>().ok());
    match left {
        Some(0) if method == Method::OPTIONS => return Err(RequestError::OptionsEndsHere),
        Some(0) => return Err(RequestError::TraceEndsHere),
        Some(left) => _ = headers.insert(MAX_FORWARDS, (left - 1).into()),
        None => {}
    }
    Ok(())
}
