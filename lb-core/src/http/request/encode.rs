//! Encodes a request head for one attempt. The head is not consumed, so it can be sent again.

use http::{
    HeaderValue, Method, Request, Uri, Version,
    header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TE, TRANSFER_ENCODING, UPGRADE},
    uri::Scheme,
};

use super::RequestHead;
use crate::{config::HostHeader, http::headers::write_header};

impl RequestHead<'_> {
    /// Writes the head as HTTP/1.1. The framing headers come from `body_length`, and are never
    /// copied from the client. `server_host` gives the server's own host and port.
    pub fn write_http1(
        &self,
        body_length: Option<u64>,
        server_host: impl FnOnce() -> HeaderValue,
        output: &mut Vec<u8>,
    ) {
        output.extend_from_slice(self.method.as_str().as_bytes());
        output.push(b' ');
        output.extend_from_slice(self.target.as_str().as_bytes());
        output.extend_from_slice(b" HTTP/1.1\r\n");
        let host = self.headers.get(HOST);
        let host_override = self.host_override(host.is_some(), server_host);
        if let Some(host) = &host_override {
            write_header(&HOST, host, output);
        }
        // An HTTP/2 client need not send a length, but many HTTP/1 servers insist on one.
        let mut needs_length = self.version == Version::HTTP_2 && expects_body(&self.method);
        for (name, value) in &self.headers {
            match *name {
                CONTENT_LENGTH => needs_length = true,
                HOST if host_override.is_some() => {}
                _ => write_header(name, value, output),
            }
        }
        if let Some(forwarded) = &self.forwarded {
            forwarded.iter(host).for_each(|(name, value)| write_header(name, value, output));
        }
        match body_length {
            None => write_header(&TRANSFER_ENCODING, "chunked", output),
            Some(0) if !needs_length => {}
            Some(length) => write_header(&CONTENT_LENGTH, HeaderValue::from(length), output),
        }
        if self.expects_continue {
            write_header(&EXPECT, "100-continue", output);
        }
        if let Some(offers) = &self.upgrade {
            write_header(&CONNECTION, "Upgrade", output);
            write_header(&UPGRADE, offers, output);
        }
        if self.accepts_trailers {
            write_header(&CONNECTION, "TE", output);
            write_header(&TE, "trailers", output);
        }
        output.extend_from_slice(b"\r\n");
    }

    /// Builds the head as HTTP/2. HTTP/1.1 allows an empty `Host` and HTTP/2 does not, so
    /// `fallback_host` is used if the `Host` is not a valid authority.
    pub fn to_http2(
        &self,
        body_length: Option<u64>,
        scheme: &Scheme,
        server_host: impl FnOnce() -> HeaderValue,
        fallback_host: impl FnOnce() -> HeaderValue,
    ) -> Request<()> {
        let mut headers = self.headers.clone();
        if let Some(forwarded) = &self.forwarded {
            forwarded.merge_into(&mut headers);
        }
        let with_host = |host: HeaderValue| {
            let uri = Uri::builder().scheme(scheme.clone()).authority(host.as_bytes());
            uri.path_and_query(self.target.clone()).build().ok()
        };
        let client_host = headers.remove(HOST);
        let host = self.host_override(client_host.is_some(), server_host).or(client_host);
        let uri =
            host.and_then(with_host).or_else(|| with_host(fallback_host())).unwrap_or_default();
        if self.accepts_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        if let Some(length) = body_length.filter(|&it| it > 0 || expects_body(&self.method)) {
            headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
        }
        let mut request = Request::new(());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = uri;
        *request.version_mut() = Version::HTTP_2;
        *request.headers_mut() = headers;
        request
    }

    /// The `Host` to send, or `None` to pass on the client's.
    fn host_override(
        &self,
        has_host: bool,
        server_host: impl FnOnce() -> HeaderValue,
    ) -> Option<HeaderValue> {
        match &self.host_header {
            HostHeader::Client if has_host => None,
            HostHeader::Client | HostHeader::Server => Some(server_host()),
            HostHeader::Fixed(host) => Some(host.clone()),
        }
    }
}

fn expects_body(method: &Method) -> bool {
    matches!(*method, Method::POST | Method::PUT | Method::PATCH)
}
