//! The request head, and the ways to read and edit it.

use http::{
    HeaderMap, HeaderValue, Method, Uri, Version, header::HOST, request::Parts, uri::PathAndQuery,
};

use super::RequestError;
use crate::{
    config::{HostHeader, PathPrefix},
    http::{
        forwarded::{self, ForwardedHeaders},
        grpc,
        headers::fits_common_limits,
        spare_map,
    },
};

pub(crate) struct RequestHead<'a> {
    pub method: Method,
    /// The version that the client spoke.
    pub version: Version,
    /// The protocols that the client offers to switch to, such as `websocket`.
    pub upgrade: Option<HeaderValue>,
    pub expects_continue: bool,
    /// The request has credentials that sign in its whole connection, as with NTLM.
    pub signs_in_connection: bool,
    /// Which `Host` the server gets.
    pub host_header: HostHeader,
    pub(super) accepts_trailers: bool,
    pub(super) target: PathAndQuery,
    pub(super) headers: HeaderMap,
    /// Kept outside `headers` until something needs them there. Most requests only pass them on,
    /// and writing them directly is cheaper than inserting them into the map.
    pub(super) forwarded: Option<ForwardedHeaders<'a>>,
}

impl RequestHead<'_> {
    /// Checks the method, the target and `Host`. The result can be sent as it is, which suits a
    /// request that the balancer makes by itself. A client's request also needs [`Self::rewrite`].
    pub fn parse(parts: Parts) -> Result<Self, RequestError> {
        let Parts { method, uri, version, mut headers, .. } = parts;
        if method == Method::CONNECT {
            return Err(RequestError::Connect);
        }
        let target = origin_form(uri, &method, version, &mut headers)?;
        Ok(Self {
            method,
            version,
            upgrade: None,
            expects_continue: false,
            signs_in_connection: false,
            host_header: HostHeader::Client,
            accepts_trailers: false,
            target,
            headers,
            forwarded: None,
        })
    }

    /// The path and query.
    pub fn target(&self) -> &PathAndQuery {
        &self.target
    }

    /// The forwarded headers that this proxy adds may be missing, unless
    /// [`Self::merge_forwarded_headers`] has been called.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// Includes the forwarded headers that this proxy adds, so an edit can replace or remove them.
    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        self.merge_forwarded_headers();
        &mut self.headers
    }

    /// Makes the forwarded headers that this proxy adds visible in [`Self::headers`].
    pub fn merge_forwarded_headers(&mut self) {
        if let Some(forwarded) = self.forwarded.take() {
            forwarded.merge_into(&mut self.headers);
        }
    }

    /// Removes `prefix` from the path, and names it in `X-Forwarded-Prefix`.
    pub fn strip_prefix(&mut self, prefix: &PathPrefix) -> Result<(), RequestError> {
        let mut target = prefix.strip(self.target.path());
        target.extend_from_slice(&self.target.as_str().as_bytes()[self.target.path().len()..]);
        self.target = target.try_into().map_err(|_| RequestError::BadTarget)?;
        forwarded::add_prefix(&mut self.headers, prefix.escaped());
        Ok(())
    }

    /// Whether a healthy server might fail on this head, or even end its connection. That is so if
    /// the head is large, has bytes outside ASCII, or has a rare method.
    pub fn is_unusual(&self) -> bool {
        use Method as M;
        let target = self.target.as_str();
        let has_common_method = matches!(
            self.method,
            M::GET | M::HEAD | M::POST | M::PUT | M::PATCH | M::DELETE | M::OPTIONS
        );
        let is_ascii =
            target.is_ascii() && self.headers.values().all(|value| value.as_bytes().is_ascii());
        !(has_common_method && is_ascii && fits_common_limits(&self.headers, target.len()))
    }

    /// Whether the request has all that gRPC requires of a call.
    pub fn is_grpc_call(&self) -> bool {
        self.method == Method::POST && self.accepts_trailers && grpc::is_grpc(&self.headers)
    }

    /// Keeps the header map for reuse. Call it after the last attempt.
    pub fn recycle(self) {
        spare_map::keep(self.headers);
    }
}

/// Returns the target as a path and query, which is the form that servers expect, and leaves one
/// valid `Host` in `headers`. A host in the target overrides the header. Only HTTP/1.0 may have neither.
fn origin_form(
    uri: Uri,
    method: &Method,
    version: Version,
    headers: &mut HeaderMap,
) -> Result<PathAndQuery, RequestError> {
    let is_host = |host: &[u8]| {
        host.iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-:_[]~%!$&'()*+,;=".contains(byte))
    };
    let mut hosts = headers.get_all(HOST).iter();
    match (hosts.next(), hosts.next()) {
        (Some(host), None) if is_host(host.as_bytes()) => {}
        (None, _) if version == Version::HTTP_10 => {}
        (None, _) if version == Version::HTTP_2 && uri.authority().is_some() => {}
        _ => return Err(RequestError::BadHost),
    }
    let http::uri::Parts { authority, path_and_query, .. } = uri.into_parts();
    let target = path_and_query.ok_or(RequestError::BadTarget)?;
    if target == "*" && method != Method::OPTIONS {
        return Err(RequestError::BadTarget);
    }
    let Some(authority) = authority else { return Ok(target) };
    let host =
        HeaderValue::try_from(authority.as_str()).ok().filter(|host| is_host(host.as_bytes()));
    headers.insert(HOST, host.ok_or(RequestError::BadHost)?);
    // Formatting adds the slash that a target such as `http://host?query` lacks.
    target.to_string().try_into().map_err(|_| RequestError::BadTarget)
}
