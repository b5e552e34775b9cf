//! What the access log is told. A worker only copies a request's facts and queues them.

use std::{
    net::IpAddr,
    rc::Rc,
    time::{Duration, SystemTime},
};

use http::{
    HeaderName, HeaderValue, Version,
    header::{HOST, REFERER, USER_AGENT},
    request::Parts,
};
use tokio::time::Instant;

use crate::{
    model::{PoolName, SampledRequest, ServerId, Timestamp},
    proxy::{downstream::Client, runtime::worker::Worker},
};

/// Records past this many are dropped and counted, so a stuck disk never slows a request.
pub(crate) const QUEUE: usize = 16_384;
const LONGEST_TARGET: usize = 4096;
const LONGEST_FIELD: usize = 512;

/// One request, once its reply has ended.
#[derive(Clone, Debug)]
pub struct AccessRecord {
    /// When the request came.
    pub at: Timestamp,
    /// Behind any trusted proxies.
    pub client: IpAddr,
    pub method: String,
    /// The path and query, as sent.
    pub target: String,
    /// Like `HTTP/1.1`. For a stream it is `TCP` or `UDP`, as is the method.
    pub protocol: &'static str,
    pub host: String,
    pub referer: String,
    pub user_agent: String,
    pub request_id: String,
    /// 499 if the client left before any reply.
    pub status: u16,
    /// Of the reply's body.
    pub bytes: u64,
    /// From the end of the request's head to the end of the reply.
    pub took: Duration,
    pub pool: Option<PoolName>,
    pub server: Option<ServerId>,
    pub retries: u32,
    /// Why the balancer answered by itself, or the reply is not whole.
    pub error: Option<&'static str>,
}

/// A record in the making. It is queued when dropped, however the request ends.
pub(crate) struct PendingLogEntry {
    worker: Rc<Worker>,
    began: Instant,
    record: Option<Box<AccessRecord>>,
}

impl PendingLogEntry {
    pub fn new(
        worker: &Rc<Worker>,
        client: IpAddr,
        protocol: &'static str,
        began: Instant,
    ) -> Box<Self> {
        let (method, target, host, referer, user_agent, request_id) = Default::default();
        let (bytes, took, pool, server, retries, error) = Default::default();
        let (at, status) = (SystemTime::now().into(), SampledRequest::GIVEN_UP);
        #[rustfmt::skip]
        let record = AccessRecord {
            at, client, method, target, protocol, host, referer, user_agent, request_id, status,
            bytes, took, pool, server, retries, error,
        };
        Box::new(Self { worker: worker.clone(), began, record: Some(Box::new(record)) })
    }

    /// The text is copied, since a share of it would keep hyper's whole buffer alive.
    pub fn of_request(
        client: &Client,
        head: &Parts,
        id: &HeaderValue,
        began: Instant,
    ) -> Box<Self> {
        let field = |name: HeaderName| head.headers.get(name).map(HeaderValue::as_bytes);
        let authority = head.uri.authority().map(|authority| authority.as_str().as_bytes());
        let target = head.uri.path_and_query().map(|target| target.as_str().as_bytes());
        let protocol = match head.version {
            Version::HTTP_10 => "HTTP/1.0",
            Version::HTTP_2 => "HTTP/2.0",
            _ => "HTTP/1.1",
        };
        let mut log_entry = Self::new(&client.worker, client.address, protocol, began);
        log_entry.amend(|record| {
            record.method = text(Some(head.method.as_str().as_bytes()), LONGEST_FIELD);
            record.target = text(target, LONGEST_TARGET);
            record.host = text(authority.or(field(HOST)), LONGEST_FIELD);
            record.referer = text(field(REFERER), LONGEST_FIELD);
            record.user_agent = text(field(USER_AGENT), LONGEST_FIELD);
            record.request_id = text(Some(id.as_bytes()), LONGEST_FIELD);
        });
        log_entry
    }

    pub fn amend(&mut self, change: impl FnOnce(&mut AccessRecord)) {
        self.record.as_deref_mut().map(change);
    }
}

impl Drop for PendingLogEntry {
    fn drop(&mut self) {
        let Some(mut record) = self.record.take() else { return };
        record.took = self.began.elapsed();
        if self.worker.shared.access.try_send(record).is_err() {
            self.worker.counters.unlogged.increment();
        }
    }
}

fn text(bytes: Option<&[u8]>, longest: usize) -> String {
    let bytes = bytes.unwrap_or_default();
    String::from_utf8_lossy(&bytes[..bytes.len().min(longest)]).into_owned()
}
