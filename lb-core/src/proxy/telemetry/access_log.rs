//! The record of one request for the access log. A worker only fills it in and queues it. The
//! program that runs the proxy formats and writes it.

use std::{
    net::IpAddr,
    time::{Duration, SystemTime},
};

use http::{
    HeaderName, HeaderValue, Version,
    header::{HOST, REFERER, USER_AGENT},
    request::Parts,
};

use crate::model::{PoolName, SampledRequest, ServerId, Timestamp};

/// Records beyond this many are dropped and counted, so that a stuck disk never slows a request.
pub(crate) const MAX_QUEUED_RECORDS: usize = 16_384;
const MAX_TARGET_BYTES: usize = 4096;
const MAX_FIELD_BYTES: usize = 512;

/// One request, after its response has ended.
#[derive(Clone, Debug)]
pub struct AccessRecord {
    /// When the request arrived.
    pub at: Timestamp,
    /// The client's address. Behind a trusted proxy, it is the address that the proxy gave.
    pub client: IpAddr,
    pub method: String,
    /// The path and query, as sent.
    pub target: String,
    /// For example, `HTTP/1.1`. For a stream, this and the method are `TCP` or `UDP`.
    pub protocol: &'static str,
    pub host: String,
    pub referer: String,
    pub user_agent: String,
    pub request_id: String,
    /// 499 if there was no response, because the client left or the balancer stopped.
    pub status: u16,
    /// How much of the response body the operating system has taken for the client.
    pub bytes: u64,
    /// The time from the end of the request head to the end of the response.
    pub took: Duration,
    pub pool: Option<PoolName>,
    pub server: Option<ServerId>,
    pub retries: u32,
    /// Why the balancer answered by itself, or why the response is incomplete.
    pub error: Option<&'static str>,
}

impl AccessRecord {
    /// `protocol` is `TCP` or `UDP`.
    pub(super) fn for_stream(client: IpAddr, protocol: &'static str) -> Self {
        Self { method: protocol.to_owned(), ..Self::new(client, protocol) }
    }

    /// Copies the text, because a slice of it would keep hyper's whole read buffer alive.
    pub(super) fn for_request(client: IpAddr, head: &Parts, id: &HeaderValue) -> Self {
        let header = |name: HeaderName| head.headers.get(name).map(HeaderValue::as_bytes);
        let authority = head.uri.authority().map(|authority| authority.as_str().as_bytes());
        let target = head.uri.path_and_query().map(|target| target.as_str().as_bytes());
        let protocol = match head.version {
            Version::HTTP_10 => "HTTP/1.0",
            Version::HTTP_2 => "HTTP/2.0",
            _ => "HTTP/1.1",
        };
        Self {
            method: truncated(Some(head.method.as_str().as_bytes()), MAX_FIELD_BYTES),
            target: truncated(target, MAX_TARGET_BYTES),
            host: truncated(authority.or(header(HOST)), MAX_FIELD_BYTES),
            referer: truncated(header(REFERER), MAX_FIELD_BYTES),
            user_agent: truncated(header(USER_AGENT), MAX_FIELD_BYTES),
            request_id: truncated(Some(id.as_bytes()), MAX_FIELD_BYTES),
            ..Self::new(client, protocol)
        }
    }

    fn new(client: IpAddr, protocol: &'static str) -> Self {
        Self {
            at: SystemTime::now().into(),
            client,
            method: String::new(),
            target: String::new(),
            protocol,
            host: String::new(),
            referer: String::new(),
            user_agent: String::new(),
            request_id: String::new(),
            status: SampledRequest::CLIENT_CLOSED_REQUEST,
            bytes: 0,
            took: Duration::ZERO,
            pool: None,
            server: None,
            retries: 0,
            error: None,
        }
    }
}

fn truncated(bytes: Option<&[u8]>, max_bytes: usize) -> String {
    let bytes = bytes.unwrap_or_default();
    String::from_utf8_lossy(&bytes[..bytes.len().min(max_bytes)]).into_owned()
}
