//! What is noted of each request: its time and status always, and its whole way for a sample.

use std::{
    cell::{Cell, OnceCell, RefCell},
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

/// One request's way so far. It allocates only when a server fails.
pub(super) struct Trace {
    method: Method,
    target: Option<PathAndQuery>,
    began: Instant,
    pub pool: OnceCell<Arc<Pool>>,
    tried: RefCell<Vec<ServerId>>,
    failed_attempts: Cell<u32>,
}

impl Trace {
    pub fn new(head: &Parts, began: Instant) -> Self {
        let (method, target) = (head.method.clone(), head.uri.path_and_query().cloned());
        let (pool, tried, failed_attempts) = Default::default();
        Self { method, target, began, pool, tried, failed_attempts }
    }

    /// The server has had the request, and the client gets no reply from it.
    pub fn passed_over(&self, server: &Backend) {
        self.failed_attempts.update(|count| count + 1);
        let mut tried = self.tried.borrow_mut();
        if tried.len() < MOST_TRIED {
            tried.push(server.id().clone());
        }
    }

    pub fn answered(
        &self,
        worker: &Worker,
        status: StatusCode,
        by: Result<&Backend, Refusal>,
        now: Instant,
    ) {
        let (tail, took, failed) = (&worker.tail, now - self.began, self.failed_attempts.get());
        worker.counters.count(status, took);
        let pace =
            if status.is_server_error() || failed > 0 { &tail.troubled } else { &tail.plain };
        if !pace.is_due((now - tail.epoch).as_millis() as u64) {
            return;
        }
        tail.recent.record(|seq| SampledRequest {
            seq,
            at: SystemTime::now().into(),
            method: self.method.as_str().chars().take(LONGEST_METHOD).collect(),
            path: shown(self.target.as_ref().map_or("", PathAndQuery::path)),
            status: status.as_u16(),
            micros: micros(took),
            pool: self.pool.get().map(|pool| pool.name().clone()),
            server: by.ok().map(|server| server.id().clone()),
            tried: self.tried.take(),
            retries: if by.is_ok() { failed } else { failed.saturating_sub(1) },
            refusal: by.err().map(|refusal| refusal.reason().to_owned()),
        });
    }
}

/// Some frameworks put a session's id into a segment, after a `;`.
fn shown(path: &str) -> String {
    let segments: Vec<_> =
        path.split('/').filter_map(|segment| segment.split(';').next()).collect();
    segments.join("/").chars().take(LONGEST_PATH).collect()
}
