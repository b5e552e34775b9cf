//! What is noted of each request: its time and status always, and its whole way for a sample and
//! for the access log.

use std::{
    cell::{Cell, OnceCell, RefCell},
    net::IpAddr,
    rc::Rc,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::SystemTime,
};

use http::{HeaderValue, Method, StatusCode, request::Parts, uri::PathAndQuery};
use tokio::time::Instant;

use super::access_log::PendingLogEntry;
use crate::{
    metrics::micros,
    model::{SampledRequest, ServerId},
    proxy::{downstream::Client, error::ProxyError, runtime::worker::Worker},
    upstream::{Backend, Pool},
};

const LONGEST_PATH: usize = 200;
const LONGEST_METHOD: usize = 20;
const MOST_TRIED: usize = 8;

/// One request's way so far. It allocates only when a server fails. Dropped with no answer, it
/// notes that the client has given up.
pub(crate) struct RequestRecorder<'a> {
    worker: &'a Rc<Worker>,
    method: Method,
    target: Option<PathAndQuery>,
    began: Instant,
    pub pool: OnceCell<Arc<Pool>>,
    /// The key of the server that has it now.
    waits_for: Cell<Option<u64>>,
    tried: RefCell<Vec<ServerId>>,
    failed_attempts: Cell<u32>,
    is_answered: Cell<bool>,
    log_entry: RefCell<Option<Box<PendingLogEntry>>>,
}

/// Lets a reply that began well be put down as broken after all.
pub(crate) struct ResponseRecorder {
    worker: Rc<Worker>,
    sample: Option<u64>,
    /// It has been counted as an error already.
    is_error: bool,
    log_entry: Option<Box<PendingLogEntry>>,
}

impl ResponseRecorder {
    pub fn sent(&mut self, bytes: usize) {
        if let Some(log_entry) = &mut self.log_entry {
            log_entry.amend(|record| record.bytes += bytes as u64);
        }
    }

    pub fn cut_off(&mut self) {
        if let Some(log_entry) = &mut self.log_entry {
            log_entry.amend(|record| record.error = Some("The server broke off its reply."));
        }
        if !self.is_error {
            self.worker.counters.cut_off.increment();
        }
        if let Some(seq) = self.sample {
            self.worker.shared.sampler.recent.amend(seq, |request| request.cut_off = true);
        }
    }
}

impl<'a> RequestRecorder<'a> {
    pub fn new(client: &'a Client, head: &Parts, id: &HeaderValue, began: Instant) -> Self {
        let log_entry = || PendingLogEntry::of_request(client, head, id, began);
        Self::begin(
            &client.worker,
            head.method.clone(),
            head.uri.path_and_query().cloned(),
            began,
            log_entry,
        )
    }

    /// A connection or a flow counts as one request, which is answered once it has a server.
    pub fn of_stream(worker: &'a Rc<Worker>, client: IpAddr, protocol: &'static str) -> Self {
        let began = Instant::now();
        let log_entry = || {
            let mut log_entry = PendingLogEntry::new(worker, client, protocol, began);
            log_entry.amend(|record| record.method = protocol.to_owned());
            log_entry
        };
        Self::begin(worker, protocol.parse().unwrap_or_default(), None, began, log_entry)
    }

    fn begin(
        worker: &'a Rc<Worker>,
        method: Method,
        target: Option<PathAndQuery>,
        began: Instant,
        log_entry: impl FnOnce() -> Box<PendingLogEntry>,
    ) -> Self {
        let (pool, waits_for, tried, failed_attempts, is_answered) = Default::default();
        let log_entry =
            RefCell::new(worker.settings(|settings| settings.logs_access).then(log_entry));
        Self {
            worker,
            method,
            target,
            began,
            pool,
            waits_for,
            tried,
            failed_attempts,
            is_answered,
            log_entry,
        }
    }

    /// The client's address, as trusted proxies tell it.
    pub fn came_from(&self, client: impl FnOnce() -> IpAddr) {
        if let Some(log_entry) = &mut *self.log_entry.borrow_mut() {
            log_entry.amend(|record| record.client = client());
        }
    }

    /// The request goes to this server, whether for the first time or again.
    pub fn goes_to(&self, server: &Backend) {
        self.waits_for.set(Some(server.key()));
        if let Some(pool) = self.pool.get().filter(|_| self.failed_attempts.get() > 0) {
            self.worker.counters.retries.increment();
            pool.counters().retries.fetch_add(1, Relaxed);
        }
    }

    /// The server has had the request, and the client gets no reply from it.
    pub fn passed_over(&self, server: &Backend) {
        self.waits_for.set(None);
        self.failed_attempts.update(|count| count + 1);
        let mut tried = self.tried.borrow_mut();
        // The last is the one that the access log names.
        tried.truncate(MOST_TRIED - 1);
        tried.push(server.id().clone());
    }

    pub fn answered(
        &self,
        status: StatusCode,
        by: Result<&Backend, ProxyError>,
        now: Instant,
    ) -> ResponseRecorder {
        self.is_answered.set(true);
        self.worker.counters.count(status.as_u16(), now - self.began, self.pool());
        let is_error = status.is_server_error();
        let refusal = by.err().map(ProxyError::reason);
        let server = || by.ok().map(|server| server.id().clone());
        let sample = self.sample(status.as_u16(), is_error, refusal, now, server);
        let log_entry = self.finish_draft(status.as_u16(), refusal, server);
        ResponseRecorder { worker: self.worker.clone(), sample, is_error, log_entry }
    }

    fn pool(&self) -> Option<&Pool> {
        self.pool.get().map(Arc::as_ref)
    }

    fn retries(&self, server: Option<&ServerId>) -> u32 {
        self.failed_attempts.get().saturating_sub(server.is_none().into())
    }

    fn finish_draft(
        &self,
        status: u16,
        refusal: Option<&'static str>,
        server: impl FnOnce() -> Option<ServerId>,
    ) -> Option<Box<PendingLogEntry>> {
        let mut log_entry = self.log_entry.take()?;
        log_entry.amend(|record| {
            let server = server();
            (record.status, record.error) = (status, refusal);
            record.pool = self.pool().map(|pool| pool.name().clone());
            record.retries = self.retries(server.as_ref());
            record.server = server.or_else(|| self.tried.borrow().last().cloned());
        });
        Some(log_entry)
    }

    fn sample(
        &self,
        status: u16,
        has_failed: bool,
        refusal: Option<&str>,
        now: Instant,
        server: impl FnOnce() -> Option<ServerId>,
    ) -> Option<u64> {
        let (sampler, failed) = (&self.worker.shared.sampler, self.failed_attempts.get());
        if !sampler.wants(has_failed || failed > 0, now) {
            return None;
        }
        let server = server();
        sampler.recent.record(|seq| SampledRequest {
            seq,
            at: SystemTime::now().into(),
            method: self.method.as_str().chars().take(LONGEST_METHOD).collect(),
            path: shown(self.target.as_ref().map_or("", PathAndQuery::path)),
            status,
            micros: micros(now - self.began),
            pool: self.pool.get().map(|pool| pool.name().clone()),
            tried: self.tried.borrow().clone(),
            retries: self.retries(server.as_ref()),
            server,
            refusal: refusal.map(str::to_owned),
            cut_off: false,
        })
    }
}

impl Drop for RequestRecorder<'_> {
    fn drop(&mut self) {
        if !self.is_answered.get() {
            let now = Instant::now();
            self.worker.counters.count_given_up(now - self.began, self.pool());
            let server = || self.pool.get()?.server_with_key(self.waits_for.get()?).cloned();
            self.sample(SampledRequest::GIVEN_UP, true, None, now, server);
            self.finish_draft(SampledRequest::GIVEN_UP, None, server);
        }
    }
}

/// Some frameworks put a session's id into a segment, after a `;`.
fn shown(path: &str) -> String {
    let segments: Vec<_> =
        path.split('/').filter_map(|segment| segment.split(';').next()).collect();
    segments.join("/").chars().take(LONGEST_PATH).collect()
}
