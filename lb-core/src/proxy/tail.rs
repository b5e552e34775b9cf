//! What is noted of each request: its time and status always, and its whole way for a sample.

use std::{
    cell::{Cell, OnceCell, RefCell},
    rc::Rc,
    sync::Arc,
    time::SystemTime,
};

use http::{Method, StatusCode, request::Parts, uri::PathAndQuery};
use tokio::time::Instant;

use super::{refusal::Refusal, worker::Worker};
use crate::{
    model::{SampledRequest, ServerId},
    registry::{Backend, Pace, Pool, Recent, micros},
};

const LONGEST_PATH: usize = 200;
const LONGEST_METHOD: usize = 20;
const MOST_TRIED: usize = 8;

/// The sample, which all workers share.
pub(super) struct Tail {
    /// Two allowances, so that a rare failure is not crowded out by successes.
    plain: Pace<100>,
    troubled: Pace<100>,
    pub recent: Recent<SampledRequest, 500>,
    epoch: Instant,
}

impl Default for Tail {
    fn default() -> Self {
        let (plain, troubled, recent) = Default::default();
        Self { plain, troubled, recent, epoch: Instant::now() }
    }
}

/// One request's way so far. It allocates only when a server fails. Dropped with no answer, it
/// notes that the client has given up.
pub(super) struct Trace<'a> {
    worker: &'a Rc<Worker>,
    method: Method,
    target: Option<PathAndQuery>,
    began: Instant,
    pub pool: OnceCell<Arc<Pool>>,
    /// The key of the server that has it now.
    pub waits_for: Cell<Option<u64>>,
    tried: RefCell<Vec<ServerId>>,
    failed_attempts: Cell<u32>,
    is_answered: Cell<bool>,
}

/// Lets a reply that began well be put down as broken after all.
pub(super) struct Receipt {
    worker: Rc<Worker>,
    sample: Option<u64>,
    /// It has been counted as an error already.
    is_error: bool,
}

impl Receipt {
    pub fn cut_off(&self) {
        if !self.is_error {
            self.worker.counters.cut_off.increment();
        }
        if let Some(seq) = self.sample {
            self.worker.tail.recent.amend(seq, |request| request.cut_off = true);
        }
    }
}

impl<'a> Trace<'a> {
    pub fn new(worker: &'a Rc<Worker>, head: &Parts, began: Instant) -> Self {
        let (method, target) = (head.method.clone(), head.uri.path_and_query().cloned());
        let (pool, waits_for, tried, failed_attempts, is_answered) = Default::default();
        Self { worker, method, target, began, pool, waits_for, tried, failed_attempts, is_answered }
    }

    /// The server has had the request, and the client gets no reply from it.
    pub fn passed_over(&self, server: &Backend) {
        self.waits_for.set(None);
        self.failed_attempts.update(|count| count + 1);
        let mut tried = self.tried.borrow_mut();
        if tried.len() < MOST_TRIED {
            tried.push(server.id().clone());
        }
    }

    pub fn answered(
        &self,
        status: StatusCode,
        by: Result<&Backend, Refusal>,
        now: Instant,
    ) -> Receipt {
        self.is_answered.set(true);
        self.worker.counters.count(status, now - self.began);
        let is_error = status.is_server_error();
        let refusal = by.err().map(Refusal::reason);
        let sample = self.sample(status.as_u16(), is_error, refusal, now, || {
            by.ok().map(|server| server.id().clone())
        });
        Receipt { worker: self.worker.clone(), sample, is_error }
    }

    fn sample(
        &self,
        status: u16,
        has_failed: bool,
        refusal: Option<&str>,
        now: Instant,
        server: impl FnOnce() -> Option<ServerId>,
    ) -> Option<u64> {
        let (tail, failed) = (&self.worker.tail, self.failed_attempts.get());
        let pace = if has_failed || failed > 0 { &tail.troubled } else { &tail.plain };
        if !pace.is_due((now - tail.epoch).as_millis() as u64) {
            return None;
        }
        let server = server();
        tail.recent.record(|seq| SampledRequest {
            seq,
            at: SystemTime::now().into(),
            method: self.method.as_str().chars().take(LONGEST_METHOD).collect(),
            path: shown(self.target.as_ref().map_or("", PathAndQuery::path)),
            status,
            micros: micros(now - self.began),
            pool: self.pool.get().map(|pool| pool.name().clone()),
            tried: self.tried.take(),
            retries: if server.is_some() { failed } else { failed.saturating_sub(1) },
            server,
            refusal: refusal.map(str::to_owned),
            cut_off: false,
        })
    }
}

impl Drop for Trace<'_> {
    fn drop(&mut self) {
        if !self.is_answered.get() {
            let now = Instant::now();
            self.worker.counters.meter.record(SampledRequest::GIVEN_UP, now - self.began);
            let server = || self.pool.get()?.server_with_key(self.waits_for.get()?).cloned();
            self.sample(SampledRequest::GIVEN_UP, true, None, now, server);
        }
    }
}

/// Some frameworks put a session's id into a segment, after a `;`.
fn shown(path: &str) -> String {
    let segments: Vec<_> =
        path.split('/').filter_map(|segment| segment.split(';').next()).collect();
    segments.join("/").chars().take(LONGEST_PATH).collect()
}
