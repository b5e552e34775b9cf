//! Sends a request to one server, and waits for the response head or a timeout.

use std::{
    any::Any,
    future::poll_fn,
    rc::Rc,
    sync::Arc,
    task::{Poll, ready},
    time::Duration,
};

use http::{Response, StatusCode, Version};
use tokio::time::Instant;

use super::{RequestSource, request_body::RequestBody, retry::Failure, sign_in::SignIn};
use crate::{
    config::{Forwarding, Protocol, ProxyProtocol, Timeouts},
    http::{request::RequestHead, response},
    net,
    proxy::{
        body::BodyState,
        connector::{ConnectError, Connector, SendError, ServerConnection, Target},
        error::ProxyError,
    },
    upstream::Backend,
};

/// Makes the attempts of one request. Each call of [`Self::send`] is one attempt.
pub(super) struct RequestSender<'a> {
    pub connector: &'a Rc<Connector>,
    pub source: &'a RequestSource<'a>,
    pub head: &'a RequestHead<'a>,
    pub body: &'a RequestBody,
    pub forwarding: &'a Forwarding,
    pub timeouts: &'a Timeouts,
    pub sign_in: Option<Rc<SignIn>>,
    pub grpc_deadline: Option<Instant>,
}

impl RequestSender<'_> {
    /// An upgrade exists only in HTTP/1.1, so it overrides the pool's protocol.
    pub fn protocol(&self) -> Protocol {
        if self.head.upgrade.is_some() { Protocol::Http1 } else { self.forwarding.protocol }
    }

    /// Whether the request needs a protocol that the pool's servers may not speak.
    pub fn is_off_protocol(&self) -> bool {
        self.protocol() != self.forwarding.protocol
    }

    pub async fn send(
        &self,
        backend: &Arc<Backend>,
        needs_new_connection: bool,
    ) -> Result<(Response<()>, ServerConnection), Failure> {
        let protocol = self.protocol();
        // Time spent in the queue or on other servers does not count towards this server's timeouts.
        let now = self.source.active.timer().touch();
        let owner = self.connection_owner();
        let target = self.target(backend, owner.as_ref());
        let reused =
            if needs_new_connection { None } else { self.connector.reuse(&target, protocol, now) };
        let mut connection = match reused {
            Some(connection) => connection,
            // Boxed, so that the future of a request on a pooled connection stays small.
            None => Box::pin(self.connect(target, needs_new_connection)).await?,
        };

        // An HTTP/2 server's 1xx responses are not read, so only HTTP/1 can wait for a 100 Continue.
        let body =
            self.body.next_attempt(protocol == Protocol::Http1 && self.head.expects_continue);
        let on_interim = |response| self.on_interim(response);
        let sent = tokio::select! {
            biased;
            sent = connection.send(backend, self.head, body, self.grpc_deadline, &on_interim) => sent,
            failure = self.timeout(backend) => {
                if failure.error() == ProxyError::ResponseTimeout {
                    connection.close_after_timeout();
                }
                return Err(failure);
            }
        };
        let mut head = sent.map_err(|error| self.send_failure(error, &connection))?;
        response::rewrite(&mut head, self.head)
            .map_err(|_| Failure::Sent(ProxyError::BadResponse))?;
        Ok((head, connection))
    }

    /// Returns `None` if the request may use a connection that other clients use too.
    fn connection_owner(&self) -> Option<Rc<dyn Any>> {
        if let Some(sign_in) = &self.sign_in {
            return Some(sign_in.clone());
        }
        // A server may answer a head that it cannot take by ending the whole connection.
        let needs_own = self.protocol() == Protocol::Http2 && self.head.is_unusual();
        needs_own.then(|| self.source.client.clone() as Rc<dyn Any>)
    }

    fn target<'a>(
        &'a self,
        backend: &'a Arc<Backend>,
        private_to: Option<&'a Rc<dyn Any>>,
    ) -> Target<'a> {
        let sends_proxy_header = self.forwarding.send_proxy != ProxyProtocol::Off;
        Target {
            backend,
            other_requests: self.source.other_requests,
            connect_timeout: self.timeouts.connect,
            proxy_header_for: sends_proxy_header.then_some(self.source.client),
            private_to,
            is_for_sign_in: self.sign_in.is_some(),
        }
    }

    async fn connect(
        &self,
        target: Target<'_>,
        must_be_new: bool,
    ) -> Result<ServerConnection, Failure> {
        let connected = self.connector.connect(&target, self.protocol(), must_be_new).await;
        // The response timeout starts now.
        self.source.active.timer().touch();
        connected.map_err(|ConnectError { cause, was_accepted }| {
            // A server that speaks only HTTP/2 refuses a TLS handshake for HTTP/1.1.
            if was_accepted && self.is_off_protocol() && !net::error::is_local(&cause) {
                return Failure::NotSent(ProxyError::UpgradeFailed);
            }
            match self.connector.on_connect_error(&cause, target.backend) {
                error @ ProxyError::Overloaded => Failure::Local(error),
                // A server that has answered before is only slow. Any other may not speak HTTP/2.
                ProxyError::ConnectTimeout
                    if was_accepted
                        && self.protocol() == Protocol::Http2
                        && target.backend.totals().is_none() =>
                {
                    Failure::SilentHandshake
                }
                error => Failure::NotSent(error),
            }
        })
    }

    fn send_failure(&self, error: SendError, connection: &ServerConnection) -> Failure {
        if self.body.state() == BodyState::Failed {
            return Failure::Local(ProxyError::BadBody);
        }
        if self.grpc_deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            return Failure::Local(ProxyError::DeadlineExceeded);
        }
        if self.is_off_protocol() && error == SendError::Malformed {
            // The server has answered in HTTP/2.
            return Failure::Local(ProxyError::UpgradeFailed);
        }
        Failure::from_send_error(error, connection.was_reused())
    }

    fn on_interim(&self, mut response: Response<()>) {
        if response.status() == StatusCode::CONTINUE {
            // This is not passed on. The client gets its own 100 when its body is first read.
            self.body.server_continued();
        } else if self.head.version != Version::HTTP_10 {
            // An HTTP/1.0 client would not understand a 1xx response.
            response::remove_forbidden_length(&mut response);
            self.source.interim.send(response);
        }
    }

    /// Completes when there has been no activity for too long. The limit is the `idle` timeout while
    /// the request body is being sent, and the `response` timeout after that. Time for which the
    /// balancer itself was stalled does not count.
    async fn timeout(&self, backend: &Backend) -> Failure {
        let timer = self.source.active.timer();
        let (idle, response) = (self.timeouts.idle, self.timeouts.response);
        let mut last_check = timer.last_activity();
        let mut stalled = Duration::ZERO;
        poll_fn(|context| {
            loop {
                let is_uploading = self.body.state() == BodyState::Streaming;
                let deadline =
                    timer.last_activity() + stalled + if is_uploading { idle } else { response };
                // The end of the upload may not wake this task, so it checks once per `response`.
                let next_check =
                    if is_uploading { deadline.min(last_check + response) } else { deadline };
                ready!(timer.poll_until(context, next_check));
                let counted =
                    std::mem::replace(&mut stalled, backend.stalled_since(timer.last_activity()));
                if next_check == deadline && stalled <= counted {
                    return Poll::Ready(());
                }
                last_check = next_check;
            }
        })
        .await;
        if self.body.is_waiting_for_client() {
            return Failure::Local(ProxyError::BodyTimeout);
        }
        Failure::Sent(ProxyError::ResponseTimeout)
    }
}
