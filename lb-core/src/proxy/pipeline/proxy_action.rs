//! The proxy action: selects a server, sends it the request, and tries others as `retry` allows.

use std::time::Duration;

use http::{Response, StatusCode};
use tokio::time::{Instant, timeout_at};

use super::{
    attempt::RequestSender,
    blame::{self, Blame, RequestFacts},
    context::RequestContext,
    rate_limiter::client_prefix,
    retry::{self, Attempts, Failure, Retry, RetryPolicy},
};
use crate::{
    config::Protocol,
    proxy::{
        body::BodyState, connector::ServerConnection, error::ProxyError, telemetry::RequestRecorder,
    },
    upstream::{InFlight, PickRequest, Pool, Unavailable},
};

/// A 5xx that comes after the client has held up its body for this long may be about that wait.
const MIN_CLIENT_STALL: Duration = Duration::from_secs(1);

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
        let Some(deadline) = self.sender.grpc_deadline else { return self.run_attempts().await };
        // Boxed, so that other requests' futures do not grow.
        let outcome =
            Box::pin(async move { timeout_at(deadline, self.run_attempts()).await }).await;
        let mut response = outcome.unwrap_or(Err(ProxyError::DeadlineExceeded))?;
        // A server may reset the stream when the deadline passes, as the client has asked.
        response.in_flight.excuse_from(deadline);
        Ok(response)
    }

    async fn run_attempts(&self) -> Result<ServerResponse, ProxyError> {
        let timer = self.sender.source.active.timer();
        let now = timer.last_activity();
        self.pool.count_request(now);
        // An HTTP/2 server can refuse any request with the promise that it has not acted on it. So
        // with HTTP/2, even the body of a POST may have to be sent again.
        let may_resend =
            self.request.head.method.is_idempotent() || self.sender.protocol() == Protocol::Http2;
        self.sender.body.set_buffering(may_resend);

        let mut attempts = Attempts::default();
        let mut in_flight = match self.sender.sign_in.as_ref().and_then(|it| it.server()) {
            Some(server) => Box::pin(self.acquire_signed_in_server(server, now)).await?,
            None => self.acquire(&[], now).await?,
        };
        // An earlier attempt that counts as failed if a later one succeeds.
        let mut suspect: Option<Box<InFlight>> = None;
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
                    let (status, took) = (response.head.status(), now - sent_at);
                    if status.is_server_error() && !self.is_servers_fault(status, took) {
                        response.in_flight.excuse_from(now);
                    }
                    response.in_flight.answered(status, took, now);
                    if let Some(sign_in) = &self.sender.sign_in {
                        sign_in.set_server(response.in_flight.backend());
                    }
                    if !status.is_server_error() {
                        suspect.iter_mut().for_each(|attempt| attempt.failed());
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
            in_flight =
                Box::pin(self.after_failure(failure, in_flight, &mut attempts, &mut suspect))
                    .await?;
        }
    }

    fn acquire<'a>(
        &'a self,
        tried: &'a [u64],
        now: Instant,
    ) -> impl Future<Output = Result<InFlight, Unavailable>> {
        self.pool.acquire_for(
            || Some(client_prefix(self.request.client.ip())),
            self.pick_request(tried),
            now,
        )
    }

    /// If that server can no longer take requests, the client gets another, and must sign in again.
    async fn acquire_signed_in_server(
        &self,
        server: u64,
        now: Instant,
    ) -> Result<InFlight, Unavailable> {
        let client = client_prefix(self.request.client.ip());
        match self.pool.acquire_server(server, client, now).await {
            Err(Unavailable::NoServer | Unavailable::OutOfQuota(_)) => self.acquire(&[], now).await,
            outcome => outcome,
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
        suspect: &mut Option<Box<InFlight>>,
    ) -> Result<InFlight, ProxyError> {
        self.recorder.attempt_failed(in_flight.backend());
        attempts.record(in_flight.backend().key(), &failure);
        let step = retry::next_step(&failure, attempts, &self.policy());
        match blame::for_failure(&failure, step, self.facts()) {
            Blame::Server => {
                in_flight.failed();
                drop(in_flight);
            }
            Blame::Nobody => drop(in_flight),
            Blame::ServerIfAnotherAnswers => *suspect = Some(Box::new(in_flight)),
        }
        self.next_server(step, attempts).await.map_err(|why| match why {
            Unavailable::Full => ProxyError::Full,
            _ => failure.error(),
        })
    }

    fn facts(&self) -> RequestFacts {
        let RequestSender { head, body, .. } = self.sender;
        RequestFacts {
            has_unusual_head: head.is_unusual(),
            is_upgrade: head.upgrade.is_some(),
            is_off_protocol: self.sender.is_off_protocol(),
            is_grpc_call: head.is_grpc_call(),
            is_uploading: body.state() == BodyState::Streaming,
            is_client_stalled: body.is_waiting_for_client(),
        }
    }

    /// `silence` is the time from the last byte sent to the 5xx response.
    fn is_servers_fault(&self, status: StatusCode, silence: Duration) -> bool {
        let mut facts = self.facts();
        facts.is_client_stalled &= silence >= MIN_CLIENT_STALL;
        blame::is_servers_fault(status, facts)
    }

    fn policy(&self) -> RetryPolicy<'_> {
        RetryPolicy {
            config: &self.pool.forwarding().retry,
            retries_on_timeout: self.pool.shared_forwarding().retries_on_timeout,
            is_idempotent: self.request.head.method.is_idempotent(),
            is_unusual: self.sender.is_off_protocol() || self.request.head.is_unusual(),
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
        let next = self.acquire(attempts.tried(), now).await?;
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
