//! Follows one request, and writes it to the counters, the request sample and the access log.

use std::{
    cell::{Cell, OnceCell, RefCell},
    net::IpAddr,
    rc::Rc,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::SystemTime,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, request::Parts, uri::PathAndQuery};
use tokio::time::Instant;

use super::{AccessRecord, RecordedBytes, Telemetry, log_entry::PendingLogEntry};
use crate::{
    http::headers::content_length,
    metrics::micros,
    model::{SampledRequest, ServerId},
    proxy::error::ProxyError,
    upstream::{Backend, Pool},
};

const MAX_PATH_CHARS: usize = 200;
const MAX_METHOD_CHARS: usize = 20;
const MAX_FAILED_SERVERS: usize = 8;

/// Records a request up to its response head. If it is dropped before any response, it records that
/// the client left. Without an access log, it allocates only when a server fails.
pub(crate) struct RequestRecorder<'a> {
    telemetry: &'a Rc<Telemetry>,
    method: Method,
    target: Option<PathAndQuery>,
    began: Instant,
    pool: OnceCell<Arc<Pool>>,
    /// The key of the server that the current attempt goes to.
    current_server: Cell<Option<u64>>,
    failed_servers: RefCell<Vec<ServerId>>,
    failed_attempts: Cell<u32>,
    has_response: Cell<bool>,
    log_entry: RefCell<Option<Rc<PendingLogEntry>>>,
}

impl<'a> RequestRecorder<'a> {
    pub fn for_request(
        telemetry: &'a Rc<Telemetry>,
        peer: IpAddr,
        head: &Parts,
        id: &HeaderValue,
        began: Instant,
    ) -> Self {
        let (method, target) = (head.method.clone(), head.uri.path_and_query().cloned());
        Self::new(telemetry, method, target, began, || AccessRecord::for_request(peer, head, id))
    }

    /// A TCP connection or a UDP flow counts as one request, which succeeds when it gets a server.
    pub fn for_stream(
        telemetry: &'a Rc<Telemetry>,
        client: IpAddr,
        protocol: &'static str,
    ) -> Self {
        let method = protocol.parse().unwrap_or_default();
        Self::new(telemetry, method, None, Instant::now(), || {
            AccessRecord::for_stream(client, protocol)
        })
    }

    fn new(
        telemetry: &'a Rc<Telemetry>,
        method: Method,
        target: Option<PathAndQuery>,
        began: Instant,
        record: impl FnOnce() -> AccessRecord,
    ) -> Self {
        let log_entry =
            telemetry.logs_access().then(|| PendingLogEntry::new(telemetry, began, record()));
        Self {
            telemetry,
            method,
            target,
            began,
            pool: OnceCell::new(),
            current_server: Cell::new(None),
            failed_servers: RefCell::default(),
            failed_attempts: Cell::new(0),
            has_response: Cell::new(false),
            log_entry: RefCell::new(log_entry),
        }
    }

    /// Replaces the peer's address with the client's, which a trusted proxy may have given.
    pub fn set_client(&self, client: IpAddr) {
        if let Some(entry) = &*self.log_entry.borrow() {
            entry.update(|record| record.client = client);
        }
    }

    /// Counts the request under `pool`, and keeps the pool alive. Only the first call has an effect.
    pub fn set_pool(&self, pool: &Arc<Pool>) -> &Pool {
        self.pool.get_or_init(|| pool.clone())
    }

    pub fn attempt_started(&self, server: &Backend) {
        self.current_server.set(Some(server.key()));
        if let Some(pool) = self.pool().filter(|_| self.failed_attempts.get() > 0) {
            self.telemetry.counters.retries.increment();
            pool.counters().retries.fetch_add(1, Relaxed);
        }
    }

    /// The client will not get its response from this attempt.
    pub fn attempt_failed(&self, server: &Backend) {
        self.current_server.set(None);
        self.failed_attempts.update(|count| count + 1);
        let mut failed = self.failed_servers.borrow_mut();
        // The last server is always kept, because the access log names it.
        failed.truncate(MAX_FAILED_SERVERS - 1);
        failed.push(server.id().clone());
    }

    pub fn server_response(
        &self,
        status: StatusCode,
        server: &Backend,
        now: Instant,
    ) -> ResponseRecorder {
        self.response(status, Some(server), None, now)
    }

    /// `reason` says why the balancer answered by itself.
    pub fn local_response(&self, status: StatusCode, reason: &'static str) -> ResponseRecorder {
        self.response(status, None, Some(reason), Instant::now())
    }

    /// Counts the errors that have a metric of their own.
    pub(in crate::proxy) fn count_error(&self, error: ProxyError) {
        let counters = &self.telemetry.counters;
        match error {
            ProxyError::NoServer => counters.unserved.increment(),
            ProxyError::RateLimited { .. } => {
                counters.rate_limited.increment();
                if let Some(pool) = self.pool() {
                    pool.counters().rate_limited.fetch_add(1, Relaxed);
                }
            }
            _ => {}
        }
    }

    fn response(
        &self,
        status: StatusCode,
        server: Option<&Backend>,
        reason: Option<&'static str>,
        now: Instant,
    ) -> ResponseRecorder {
        self.has_response.set(true);
        self.telemetry.counters.count_response(status.as_u16(), now - self.began, self.pool());
        let is_error = status.is_server_error();
        let server = || server.map(|server| server.id().clone());
        let sample = self.sample(status.as_u16(), is_error, reason, now, server);
        let log_entry = self.take_log_entry(status.as_u16(), reason, server);
        ResponseRecorder { telemetry: self.telemetry.clone(), sample, is_error, log_entry }
    }

    fn pool(&self) -> Option<&Pool> {
        self.pool.get().map(Arc::as_ref)
    }

    /// If no server answered, the last failed attempt was not followed by a retry.
    fn retries(&self, server: Option<&ServerId>) -> u32 {
        self.failed_attempts.get().saturating_sub(server.is_none().into())
    }

    fn take_log_entry(
        &self,
        status: u16,
        reason: Option<&'static str>,
        server: impl FnOnce() -> Option<ServerId>,
    ) -> Option<Rc<PendingLogEntry>> {
        let entry = self.log_entry.take()?;
        entry.update(|record| {
            let server = server();
            (record.status, record.error) = (status, reason);
            record.pool = self.pool().map(|pool| pool.name().clone());
            record.retries = self.retries(server.as_ref());
            record.server = server.or_else(|| self.failed_servers.borrow().last().cloned());
        });
        Some(entry)
    }

    /// Returns the sample's sequence number, if the request was sampled.
    fn sample(
        &self,
        status: u16,
        is_error: bool,
        reason: Option<&str>,
        now: Instant,
        server: impl FnOnce() -> Option<ServerId>,
    ) -> Option<u64> {
        let sampler = &self.telemetry.sampler;
        if !sampler.is_due(is_error || self.failed_attempts.get() > 0, now) {
            return None;
        }
        let server = server();
        let seq = sampler.recent.record(|seq| SampledRequest {
            seq,
            at: SystemTime::now().into(),
            method: self.method.as_str().chars().take(MAX_METHOD_CHARS).collect(),
            path: redacted(self.target.as_ref().map_or("", PathAndQuery::path)),
            status,
            micros: micros(now - self.began),
            pool: self.pool().map(|pool| pool.name().clone()),
            tried: self.failed_servers.borrow().clone(),
            retries: self.retries(server.as_ref()),
            server,
            refusal: reason.map(str::to_owned),
            cut_off: false,
        });
        Some(seq)
    }
}

impl Drop for RequestRecorder<'_> {
    fn drop(&mut self) {
        if !self.has_response.get() {
            let now = Instant::now();
            self.telemetry.counters.count_abandoned(now - self.began, self.pool());
            let server = || self.pool()?.server_with_key(self.current_server.get()?).cloned();
            let reason = self.telemetry.abort_reason();
            self.sample(SampledRequest::CLIENT_CLOSED_REQUEST, true, reason, now, server);
            self.take_log_entry(SampledRequest::CLIENT_CLOSED_REQUEST, reason, server);
        }
    }
}

/// Records a response body. The request's line is queued for the access log once this and all its
/// [`RecordedBytes`] have been dropped.
pub(crate) struct ResponseRecorder {
    telemetry: Rc<Telemetry>,
    sample: Option<u64>,
    /// The status has already been counted as an error.
    is_error: bool,
    log_entry: Option<Rc<PendingLogEntry>>,
}

impl ResponseRecorder {
    /// For bytes that a socket has taken.
    pub fn sent(&mut self, bytes: usize) {
        self.log_entry.as_ref().inspect(|entry| entry.sent(bytes));
    }

    /// For bytes that have yet to pass through a buffer.
    pub fn track(&self, bytes: Bytes) -> RecordedBytes {
        RecordedBytes::new(bytes, self.log_entry.clone())
    }

    /// The response now counts as incomplete, until [`Self::finish`] is called or the
    /// `Content-Length` in `headers` has been sent.
    pub fn expect_body(&mut self, headers: Option<&HeaderMap>) {
        let length = || headers.and_then(content_length);
        self.log_entry
            .as_ref()
            .inspect(|entry| entry.expected_bytes.set(length().unwrap_or(u64::MAX)));
    }

    /// Records that no more of the body is to come.
    pub fn finish(&mut self) {
        self.log_entry.as_ref().inspect(|entry| entry.expected_bytes.set(0));
    }

    /// Gives the access log the reason why the response is incomplete.
    pub fn log_error(&mut self, reason: &'static str) {
        self.log_entry.as_ref().inspect(|entry| entry.update(|record| record.error = Some(reason)));
    }

    /// Records that the server did not finish the body.
    pub fn cut_off(&mut self) {
        self.log_error("The server broke off its reply.");
        if !self.is_error {
            self.telemetry.counters.cut_off.increment();
        }
        if let Some(seq) = self.sample {
            self.telemetry.sampler.recent.amend(seq, |request| request.cut_off = true);
        }
    }
}

/// Removes each segment's `;parameters`, because some frameworks put a session id there.
fn redacted(path: &str) -> String {
    let segments: Vec<_> =
        path.split('/').filter_map(|segment| segment.split(';').next()).collect();
    segments.join("/").chars().take(MAX_PATH_CHARS).collect()
}
