//! The proxy action: selects a server, sends it the request, and tries others as `retry` allows.

use http::Response;
use tokio::time::Instant;

use super::{
    attempt::RequestSender,
    context::RequestContext,
    retry::{self, Attempts, Failure, Retry, RetryPolicy},
};
use crate::{
    config::Protocol,
    proxy::{connector::ServerConnection, error::ProxyError, telemetry::RequestRecorder},
    upstream::{InFlight, PickRequest, Pool, Unavailable},
};

pub(super) struct ProxyAction<'a> {
    pub sender: RequestSender<'a>,
    pub request: &'a RequestContext<'a>,
    pub pool: &'a Pool,
    pub recorder: &'a RequestRecorder<'a>,
}

/// A response head from a server, with the connection that its body will come from.
pub(super) struct ServerResponse {
    pub head: Response<()>,
    pub connection: ServerConnection,
    pub in_flight: InFlight,
}

impl ProxyAction<'_> {
    pub async fn run(&self) -> Result<ServerResponse, ProxyError> {
        let timer = self.sender.source.active.timer();
        let now = timer.last_activity();
        self.pool.count_request(now);
        // An HTTP/2 server can refuse any request with the promise that it has not acted on it. So
        // with HTTP/2, even the body of a POST may have to be sent again.
        let may_resend =
            self.request.head.method.is_idempotent() || self.sender.protocol() == Protocol::Http2;
        self.sender.body.set_buffering(may_resend);

        let mut attempts = Attempts::default();
        let mut in_flight = self.pool.acquire(self.pick_request(&[]), now).await?;
        // The retry paths are boxed, so that the future of an ordinary request stays small.
        loop {
            self.recorder.attempt_started(in_flight.backend());
            let failure = match self
                .sender
                .send(in_flight.backend(), attempts.needs_new_connection())
                .await
            {
                Ok((head, connection)) => {
                    let mut response = ServerResponse { head, connection, in_flight };
                    // Latency runs from the last byte sent, so a slow upload does not count as a slow server.
                    let (sent_at, now) = (timer.last_activity(), timer.touch());
                    response.in_flight.answered(response.head.status(), now - sent_at, now);
                    if !response.head.status().is_server_error() {
                        return Ok(response);
                    }
                    let Some(next) =
                        Box::pin(self.after_error_status(&response, &mut attempts)).await
                    else {
                        timer.touch();
                        return Ok(response);
                    };
                    in_flight = next;
                    continue;
                }
                Err(failure) => failure,
            };
            in_flight = Box::pin(self.after_failure(failure, in_flight, &mut attempts)).await?;
        }
    }

    fn pick_request<'a>(&'a self, tried: &'a [u64]) -> PickRequest<'a> {
        let key = self.pool.key_source().and_then(|source| self.request.hash_key(source));
        PickRequest { key, pin: self.request.affinity, tried }
    }

    /// Returns the next server, or `None` if the client is to get this 5xx response.
    async fn after_error_status(
        &self,
        response: &ServerResponse,
        attempts: &mut Attempts,
    ) -> Option<InFlight> {
        let (server, failure) =
            (response.in_flight.backend(), Failure::Status(response.head.status()));
        attempts.record(server.key(), &failure);
        let step = retry::next_step(&failure, attempts, &self.policy());
        let next = self.next_server(step, attempts).await.ok()?;
        self.recorder.attempt_failed(server);
        Some(next)
    }

    /// Returns the next server, or the error for the client.
    async fn after_failure(
        &self,
        failure: Failure,
        mut in_flight: InFlight,
        attempts: &mut Attempts,
    ) -> Result<InFlight, ProxyError> {
        self.recorder.attempt_failed(in_flight.backend());
        attempts.record(in_flight.backend().key(), &failure);
        let step = retry::next_step(&failure, attempts, &self.policy());
        if retry::counts_against_server(&failure, step, self.sender.body.is_waiting_for_client()) {
            in_flight.failed();
        }
        drop(in_flight);
        self.next_server(step, attempts).await.map_err(|why| match why {
            Unavailable::Full => ProxyError::Full,
            _ => failure.error(),
        })
    }

    fn policy(&self) -> RetryPolicy<'_> {
        RetryPolicy {
            config: &self.pool.forwarding().retry,
            retries_on_timeout: self.pool.shared_forwarding().retries_on_timeout,
            is_idempotent: self.request.head.method.is_idempotent(),
            can_replay_body: self.sender.body.can_replay(),
        }
    }

    /// Carries out `step`. The retry budget is used only if there is a server to try.
    async fn next_server(
        &self,
        step: Retry,
        attempts: &mut Attempts,
    ) -> Result<InFlight, Unavailable> {
        let now = Instant::now();
        let may_retry = match step {
            Retry::Stop => false,
            Retry::Free => self.has_next_server(attempts, now),
            Retry::FromBudget => self.has_next_server(attempts, now) && self.pool.spend_retry(now),
        };
        if !may_retry {
            return Err(Unavailable::NoServer);
        }
        let next = self.pool.acquire(self.pick_request(attempts.tried()), now).await?;
        // The body may have outgrown its replay buffer while the request waited in the queue.
        if self.sender.body.can_replay() { Ok(next) } else { Err(Unavailable::NoServer) }
    }

    fn has_next_server(&self, attempts: &mut Attempts, now: Instant) -> bool {
        let has_untried = |attempts: &Attempts| self.pool.has_untried(attempts.tried(), now);
        has_untried(attempts)
            || (attempts.allow_stale_server() && has_untried(attempts))
            || (attempts.allow_timed_out_servers() && has_untried(attempts))
    }
}
