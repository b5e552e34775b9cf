//! A client's request head, made ready for any server, and then for one.

use std::net::IpAddr;

use http::{
    HeaderMap, HeaderValue, Method, Request, Uri, Version,
    header::{
        CONNECTION, CONTENT_LENGTH, COOKIE, EXPECT, HOST, MAX_FORWARDS, TE, TRANSFER_ENCODING,
        UPGRADE,
    },
    request::Parts,
    uri::PathAndQuery,
};
use hyper::body::Body;

use super::{
    cookie,
    forwarded::{self, ForwardedHeaders},
    headers::{self, is_hop_by_hop, lists, members, write_field},
    spare_map,
};
use crate::{
    config::HostHeader,
    proxy::{downstream::Call, error::ProxyError, pipeline::request_body::RequestBody},
    upstream::Backend,
};

pub(crate) struct RequestHead<'a> {
    pub method: Method,
    /// As the client spoke.
    pub version: Version,
    /// The protocols that the client offers to switch to.
    pub upgrade: Option<HeaderValue>,
    pub expects_continue: bool,
    takes_trailers: bool,
    pub(crate) target: PathAndQuery,
    pub(crate) headers: HeaderMap,
    /// Not among `headers` until something has to find them there. Most requests only pass them on.
    forwarded: Option<ForwardedHeaders<'a>>,
    /// Behind any trusted proxies. IPv4 is in its mapped form.
    pub(crate) client: [u8; 16],
    pub(crate) host_header: HostHeader,
}

impl<'a> RequestHead<'a> {
    pub fn new(head: Parts, call: &'a Call, id: &'a HeaderValue) -> Result<Self, ProxyError> {
        let Parts { method, uri, version, mut headers, .. } = head;
        if method == Method::CONNECT {
            return Err(ProxyError::Connect);
        }
        let target = take_target(uri, &method, version, &mut headers)?;
        let mut request = Self {
            method,
            version,
            upgrade: None,
            expects_continue: false,
            takes_trailers: false,
            target,
            headers,
            forwarded: None,
            client: [0; 16],
            host_header: HostHeader::Client,
        };
        // One pass over the fields spares most requests all the look-ups below.
        let (mut has_connection, mut has_hop_fields, mut has_earlier_hops) = (false, false, false);
        let mut has_cookies = false;
        for (name, value) in &request.headers {
            match *name {
                CONNECTION if headers::names_no_field(value.as_bytes()) => has_connection = true,
                COOKIE => has_cookies = true,
                EXPECT | MAX_FORWARDS => has_hop_fields = true,
                _ if is_hop_by_hop(name) => has_hop_fields = true,
                _ => has_earlier_hops |= forwarded::tells_of_earlier_hops(name),
            }
        }
        if has_hop_fields {
            request.take_hop_fields(call.had_length)?;
        } else if has_connection {
            request.headers.remove(CONNECTION);
        }
        if has_cookies {
            if version == Version::HTTP_2 {
                cookie::merge_lines(&mut request.headers);
            }
            call.client.worker.settings(|settings| {
                settings
                    .reserved_cookie
                    .iter()
                    .for_each(|name| cookie::remove(&mut request.headers, name));
            });
        }

        let mut client = call.client.address;
        let forwarded = request.forwarded.insert(ForwardedHeaders::new(version, &call.client, id));
        if has_earlier_hops {
            client = forwarded.follow_earlier_hops(&mut request.headers)?;
            request.merge_this_hop();
        }
        request.client = match client {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        };
        Ok(request)
    }

    /// No further attempt will be made.
    pub fn retire(self) {
        spare_map::keep(self.headers);
    }

    pub(crate) fn merge_this_hop(&mut self) {
        self.forwarded.take().inspect(|forwarded| forwarded.merge_into(&mut self.headers));
    }

    fn take_hop_fields(&mut self, had_length: bool) -> Result<(), ProxyError> {
        let headers = &mut self.headers;
        if headers.contains_key(TRANSFER_ENCODING) {
            let is_chunked = |coding: &&[u8]| coding.eq_ignore_ascii_case(b"chunked");
            if had_length || members(headers, &TRANSFER_ENCODING).filter(is_chunked).count() > 1 {
                return Err(ProxyError::AmbiguousLength);
            }
            if !headers::is_only_chunked(headers) {
                return Err(ProxyError::UnknownCoding);
            }
        }
        if matches!(self.method, Method::OPTIONS | Method::TRACE) {
            count_down_forwards(headers, &self.method)?;
        }
        if lists(headers, &EXPECT, "100-continue") {
            self.expects_continue = self.version != Version::HTTP_10;
            headers.remove(EXPECT);
        }
        if self.version == Version::HTTP_11 && lists(headers, &CONNECTION, "upgrade") {
            // In a tunnel of HTTP/2 or TLS, further requests would pass no route and get no fields.
            let is_http = |offer: &[u8]| {
                let name = offer.split(|&byte| byte == b'/').next().unwrap_or_default();
                ["h2c", "h2", "http", "tls"]
                    .iter()
                    .any(|http| name.eq_ignore_ascii_case(http.as_bytes()))
            };
            let offers: Vec<_> =
                members(headers, &UPGRADE).filter(|offer| !is_http(offer)).collect();
            self.upgrade =
                HeaderValue::from_bytes(&offers.join(&b", "[..])).ok().filter(|v| !v.is_empty());
        }
        self.takes_trailers = lists(headers, &TE, "trailers");
        headers::remove_hop_by_hop(headers);
        Ok(())
    }

    /// The `Host` for `backend`, where that is not the client's.
    fn other_host(&self, backend: &Backend, has_host: bool) -> Option<HeaderValue> {
        match &self.host_header {
            HostHeader::Client if has_host => None,
            HostHeader::Client | HostHeader::Server => Some(backend.own_host()),
            HostHeader::Fixed(host) => Some(host.clone()),
        }
    }

    /// Writes the head for one attempt. Its framing is made anew from `body`, never copied.
    pub fn write_http1(&self, backend: &Backend, body: &RequestBody, output: &mut Vec<u8>) {
        output.extend_from_slice(self.method.as_str().as_bytes());
        output.push(b' ');
        output.extend_from_slice(self.target.as_str().as_bytes());
        output.extend_from_slice(b" HTTP/1.1\r\n");
        let host = self.headers.get(HOST);
        let other_host = self.other_host(backend, host.is_some());
        if let Some(host) = &other_host {
            write_field(&HOST, host, output);
        }
        // HTTP/2 needs no length, but many HTTP/1 servers insist on one for these methods.
        let mut states_length = self.version == Version::HTTP_2 && takes_content(&self.method);
        for (name, value) in &self.headers {
            match *name {
                CONTENT_LENGTH => states_length = true,
                HOST if other_host.is_some() => {}
                _ => write_field(name, value, output),
            }
        }
        if let Some(forwarded) = &self.forwarded {
            forwarded.fields(host).for_each(|(name, value)| write_field(name, value, output));
        }
        match body.size_hint().exact() {
            None => write_field(&TRANSFER_ENCODING, "chunked", output),
            Some(0) if !states_length => {}
            Some(length) => write_field(&CONTENT_LENGTH, HeaderValue::from(length), output),
        }
        if self.expects_continue {
            write_field(&EXPECT, "100-continue", output);
        }
        if let Some(offers) = &self.upgrade {
            write_field(&CONNECTION, "Upgrade", output);
            write_field(&UPGRADE, offers, output);
        }
        if self.takes_trailers {
            write_field(&CONNECTION, "TE", output);
            write_field(&TE, "trailers", output);
        }
        output.extend_from_slice(b"\r\n");
    }

    /// The request for one attempt. The head stays, for the next.
    pub fn to_http2(&self, backend: &Backend, body: RequestBody) -> Request<RequestBody> {
        let mut headers = self.headers.clone();
        self.forwarded.as_ref().inspect(|forwarded| forwarded.merge_into(&mut headers));
        let as_uri = |host: HeaderValue| {
            let uri = Uri::builder().scheme(backend.http_scheme()).authority(host.as_bytes());
            uri.path_and_query(self.target.clone()).build().ok()
        };
        let from_client = headers.remove(HOST);
        // HTTP/1.1 allows a `Host` that is empty, and HTTP/2 does not.
        let uri = self.other_host(backend, from_client.is_some()).or(from_client).and_then(as_uri);
        let uri = uri.or_else(|| as_uri(backend.host_header())).unwrap_or_default();
        if self.takes_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        let mut request = Request::new(body);
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = uri;
        *request.version_mut() = Version::HTTP_2;
        *request.headers_mut() = headers;
        request
    }
}

fn takes_content(method: &Method) -> bool {
    matches!(*method, Method::POST | Method::PUT | Method::PATCH)
}

/// Returns the target in the origin form that servers expect, and leaves one valid `Host`. An
/// authority in the target outranks the field. Only HTTP/1.0 may have neither.
fn take_target(
    uri: Uri,
    method: &Method,
    version: Version,
    headers: &mut HeaderMap,
) -> Result<PathAndQuery, ProxyError> {
    let is_host = |host: &[u8]| {
        host.iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-:_[]~%!$&'()*+,;=".contains(byte))
    };
    let mut hosts = headers.get_all(HOST).iter();
    match (hosts.next(), hosts.next()) {
        (Some(host), None) if is_host(host.as_bytes()) => {}
        (None, _) if version == Version::HTTP_10 => {}
        (None, _) if version == Version::HTTP_2 && uri.authority().is_some() => {}
        _ => return Err(ProxyError::BadHost),
    }
    let http::uri::Parts { authority, path_and_query, .. } = uri.into_parts();
    let target = path_and_query.ok_or(ProxyError::BadTarget)?;
    if target == "*" && method != Method::OPTIONS {
        return Err(ProxyError::BadTarget);
    }
    let Some(authority) = authority else { return Ok(target) };
    let host =
        HeaderValue::try_from(authority.as_str()).ok().filter(|host| is_host(host.as_bytes()));
    headers.insert(HOST, host.ok_or(ProxyError::BadHost)?);
    // Printing supplies the slash that `http://host?query` lacks.
    target.to_string().try_into().map_err(|_| ProxyError::BadTarget)
}

/// RFC 9110 §7.6.2. A request that may go no further is the balancer's to answer.
fn count_down_forwards(headers: &mut HeaderMap, method: &Method) -> Result<(), ProxyError> {
    let left = headers.get(MAX_FORWARDS).and_then(|left| left.to_str().ok()?.parse::<u64>().ok());
    match left {
        Some(0) if method == Method::OPTIONS => return Err(ProxyError::OptionsEndHere),
        Some(0) => return Err(ProxyError::TraceEndsHere),
        Some(left) => _ = headers.insert(MAX_FORWARDS, (left - 1).into()),
        None => {}
    }
    Ok(())
}
