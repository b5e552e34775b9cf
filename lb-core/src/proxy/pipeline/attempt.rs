//! Sends a request to one server, and waits for the response head or a timeout.

use std::{
    future::poll_fn,
    rc::Rc,
    sync::Arc,
    task::{Poll, ready},
};

use http::{Response, StatusCode, Version};

use super::{RequestSource, request_body::RequestBody, retry::Failure};
use crate::{
    config::{Forwarding, Protocol, ProxyProtocol, Timeouts},
    http::{request::RequestHead, response},
    proxy::{
        body::BodyState,
        connector::{Connector, ServerConnection, Target},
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
}

impl RequestSender<'_> {
    /// An upgrade exists only in HTTP/1.1, so it overrides the pool's protocol.
    pub fn protocol(&self) -> Protocol {
        if self.head.upgrade.is_some() { Protocol::Http1 } else { self.forwarding.protocol }
    }

    pub async fn send(
        &self,
        backend: &Arc<Backend>,
        needs_new_connection: bool,
    ) -> Result<(Response<()>, ServerConnection), Failure> {
        let protocol = self.protocol();
        // Time spent in the queue or on other servers does not count towards this server's timeouts.
        let now = self.source.active.timer().touch();
        let reused = if needs_new_connection {
            None
        } else {
            self.connector.reuse(&self.target(backend), protocol, now)
        };
        let mut connection = match reused {
            Some(connection) => connection,
            // Boxed, so that the future of a request on a pooled connection stays small.
            None => Box::pin(self.connect(backend, needs_new_connection)).await?,
        };

        // hyper's HTTP/2 client does not report a 100 Continue, so only HTTP/1 can wait for one.
        let body =
            self.body.next_attempt(protocol == Protocol::Http1 && self.head.expects_continue);
        let on_interim = |response| self.on_interim(response);
        let sent = tokio::select! {
            biased;
            sent = connection.send(backend, self.head, body, &on_interim) => sent,
            failure = self.timeout() => return Err(failure),
        };
        let mut head = sent.map_err(|error| match self.body.state() {
            BodyState::Failed => Failure::Local(ProxyError::BadBody),
            _ => Failure::from_send_error(error, connection.was_reused()),
        })?;
        response::rewrite(&mut head, self.head)
            .map_err(|_| Failure::Sent(ProxyError::BadResponse))?;
        Ok((head, connection))
    }

    fn target<'a>(&'a self, backend: &'a Arc<Backend>) -> Target<'a> {
        let sends_proxy_header = self.forwarding.send_proxy != ProxyProtocol::Off;
        Target {
            backend,
            connect_timeout: self.timeouts.connect,
            proxy_header_for: sends_proxy_header.then_some(self.source.client),
        }
    }

    async fn connect(
        &self,
        backend: &Arc<Backend>,
        must_be_new: bool,
    ) -> Result<ServerConnection, Failure> {
        let connected =
            self.connector.connect(&self.target(backend), self.protocol(), must_be_new).await;
        // The response timeout starts now.
        self.source.active.timer().touch();
        connected.map_err(|error| match self.connector.on_connect_error(&error, backend) {
            error @ ProxyError::Overloaded => Failure::Local(error),
            error => Failure::NotSent(error),
        })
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
    /// the request body is being sent, and the `response` timeout after that.
    async fn timeout(&self) -> Failure {
        let timer = self.source.active.timer();
        let (idle, response) = (self.timeouts.idle, self.timeouts.response);
        let mut last_check = timer.last_activity();
        poll_fn(|context| {
            loop {
                let is_uploading = self.body.state() == BodyState::Streaming;
                let deadline = timer.last_activity() + if is_uploading { idle } else { response };
                // The end of the upload may not wake this task, so it checks once per `response`.
                let next_check =
                    if is_uploading { deadline.min(last_check + response) } else { deadline };
                ready!(timer.poll_until(context, next_check));
                if next_check == deadline {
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
