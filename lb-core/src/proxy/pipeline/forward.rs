//! Getting one request answered: which failures send it to another server, and which end it.

use http::Response;
use tokio::time::Instant;

use super::{attempt::Failure, request_body::RequestBodyBuffer};
use crate::{
    config::{Protocol, Timeouts},
    http::request::RequestHead,
    proxy::{
        connector::ServerConnection, downstream::Call, error::ProxyError,
        telemetry::recorder::RequestRecorder,
    },
    upstream::{Affinity, InFlight, PickRequest, Pool, Unavailable},
};

/// A refused connection costs no time, but each of these costs the client a whole timeout.
pub(crate) const MAX_CONNECT_TIMEOUTS: u32 = 4;

pub(crate) struct Forward<'a> {
    pub call: &'a Call,
    pub request: &'a RequestHead<'a>,
    pub upload: &'a RequestBodyBuffer,
    pub pool: &'a Pool,
    pub timeouts: &'a Timeouts,
    pub pin: Option<Affinity>,
    pub recorder: &'a RequestRecorder<'a>,
}

pub(crate) struct Reply {
    pub response: Response<()>,
    pub upstream: ServerConnection,
    pub in_flight: InFlight,
}

/// What one request has been through.
#[derive(Default)]
struct History {
    /// The keys of the servers that it must not go to again.
    tried: Vec<u64>,
    /// Servers that failed after they may have seen it.
    seen_by: u32,
    connect_timeouts: u32,
    /// It has met one stale connection, and takes only new ones from then on.
    wants_new_connection: bool,
    /// The server of that connection. It may be dying, so others go first, but it has not failed.
    stale: Option<u64>,
}

impl Forward<'_> {
    pub async fn run(&self) -> Result<Reply, ProxyError> {
        let timer = self.call.active.timer();
        let now = timer.last_activity();
        self.pool.count_request(now);
        // An HTTP/2 server can hand back any request with the promise that it has not acted on it.
        self.upload
            .keep_copy(self.request.method.is_idempotent() || self.protocol() == Protocol::Http2);
        let mut history = History::default();
        let mut in_flight = self.pool.acquire(self.pick_request(&[]), now).await?;
        loop {
            self.recorder.goes_to(in_flight.backend());
            let failure =
                match self.attempt(in_flight.backend(), history.wants_new_connection).await {
                    Ok((response, upstream)) => {
                        let mut reply = Reply { response, upstream, in_flight };
                        // Timed from the last byte sent, so a slow upload is not held against it.
                        let (sent, now) = (timer.last_activity(), timer.touch());
                        reply.in_flight.answered(reply.response.status(), now - sent, now);
                        if !reply.response.status().is_server_error() {
                            return Ok(reply);
                        }
                        match Box::pin(self.after_error_status(&mut reply, &mut history)).await {
                            Some(next) => {
                                self.recorder.passed_over(reply.in_flight.backend());
                                in_flight = next;
                            }
                            None => {
                                timer.touch();
                                return Ok(reply);
                            }
                        }
                        continue;
                    }
                    Err(failure) => failure,
                };
            in_flight = Box::pin(self.after_failure(failure, in_flight, &mut history)).await?;
        }
    }

    fn pick_request<'a>(&'a self, tried: &'a [u64]) -> PickRequest<'a> {
        let key = self.pool.key_source().and_then(|source| self.request.key(source));
        PickRequest { key, pin: self.pin, tried }
    }

    /// An upgrade exists only in HTTP/1.1, whatever else the pool's servers speak.
    pub(crate) fn protocol(&self) -> Protocol {
        if self.request.upgrade.is_some() {
            Protocol::Http1
        } else {
            self.pool.forwarding().protocol
        }
    }

    /// The next server, or `None` if the client is to get this reply.
    async fn after_error_status(
        &self,
        reply: &mut Reply,
        history: &mut History,
    ) -> Option<InFlight> {
        history.tried.push(reply.in_flight.backend().key());
        let statuses = self.pool.forwarding().retry.statuses.as_ref()?;
        if !statuses.contains(reply.response.status().as_u16()) || !self.may_retry(history) {
            return None;
        }
        // The body may have outgrown its copy while the request waited.
        self.next_server(history).await.ok().filter(|_| self.upload.can_replay())
    }

    async fn after_failure(
        &self,
        failure: Failure,
        mut in_flight: InFlight,
        history: &mut History,
    ) -> Result<InFlight, ProxyError> {
        self.recorder.passed_over(in_flight.backend());
        history.tried.push(in_flight.backend().key());
        let may_repeat =
            self.request.method.is_idempotent() && self.pool.forwarding().retry.attempts > 1;
        let refusal = match failure {
            Failure::Blameless(refusal) => return Err(refusal),
            Failure::Stale { was_seen }
                if self.upload.can_replay() && (!was_seen || may_repeat) =>
            {
                history.wants_new_connection = true;
                history.stale = Some(in_flight.backend().key());
                ProxyError::NoReply
            }
            Failure::NotSent(refusal) => {
                in_flight.failed();
                history.connect_timeouts += u32::from(refusal == ProxyError::ConnectTimeout);
                if history.connect_timeouts == MAX_CONNECT_TIMEOUTS || !self.upload.can_replay() {
                    return Err(refusal);
                }
                refusal
            }
            Failure::Stale { .. } => {
                self.charge(&mut in_flight);
                return Err(ProxyError::NoReply);
            }
            Failure::Sent(refusal) => {
                self.charge(&mut in_flight);
                if !self.may_retry(history) {
                    return Err(refusal);
                }
                refusal
            }
        };
        drop(in_flight);
        match self.next_server(history).await {
            Ok(next) if self.upload.can_replay() => Ok(next),
            Err(Unavailable::Full) => Err(ProxyError::Full),
            _ => Err(refusal),
        }
    }

    /// A server may rightly give up on a client that has stalled. If it has died instead, the next
    /// request finds that out.
    fn charge(&self, in_flight: &mut InFlight) {
        if !self.upload.is_waiting_for_client() {
            in_flight.failed();
        }
    }

    /// For a request that a server may have acted on. Spends from the budget if it says yes.
    fn may_retry(&self, history: &mut History) -> bool {
        history.seen_by += 1;
        let now = Instant::now();
        self.request.method.is_idempotent()
            && self.upload.can_replay()
            && history.seen_by < self.pool.forwarding().retry.attempts
            && self.has_next_server(history, now)
            && self.pool.spend_retry(now)
    }

    fn has_next_server(&self, history: &mut History, now: Instant) -> bool {
        if self.pool.has_untried(&history.tried, now) {
            return true;
        }
        let Some(stale) = history.stale.take() else { return false };
        history.tried.retain(|&key| key != stale);
        self.pool.has_untried(&history.tried, now)
    }

    async fn next_server(&self, history: &mut History) -> Result<InFlight, Unavailable> {
        let now = Instant::now();
        if !self.has_next_server(history, now) {
            return Err(Unavailable::NoServer);
        }
        self.pool.acquire(self.pick_request(&history.tried), now).await
    }
}
