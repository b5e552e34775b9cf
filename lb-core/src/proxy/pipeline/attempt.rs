//! Sending a request to one server, and telling whose fault it is if no reply comes.

use std::{future::poll_fn, io, rc::Rc, sync::Arc, task::Poll};

use http::{Response, Version};

use super::{forward::Forward, request_body::Progress};
use crate::{
    config::{Protocol, ProxyProtocol},
    http::response,
    net::error,
    proxy::{
        connector::{ConnectionPool, NoReply, ServerConnection},
        downstream::Client,
        error::ProxyError,
    },
    upstream::Backend,
};

/// Each holds the reply for the client, should the request end here.
pub(crate) enum Failure {
    /// The fault of the client or the balancer.
    Blameless(ProxyError),
    /// The server failed, and cannot have acted on the request.
    NotSent(ProxyError),
    /// The server failed, and may have acted on it.
    Sent(ProxyError),
    /// A reused connection ended, which servers are free to do to one that they think idle.
    Stale { was_seen: bool },
}

/// Takes the server out of rotation, unless the fault is the balancer's own.
pub(crate) fn why_unconnected(
    error: &io::Error,
    backend: &Backend,
    kept: &ConnectionPool,
) -> ProxyError {
    if error::is_local(error) {
        kept.close_idle();
        return ProxyError::Overloaded;
    }
    backend.mark_unreachable(error::describe(error));
    if error.kind() == io::ErrorKind::TimedOut {
        ProxyError::ConnectTimeout
    } else {
        ProxyError::Unreachable
    }
}

impl Forward<'_> {
    pub(crate) async fn attempt(
        &self,
        backend: &Arc<Backend>,
        on_new_connection: bool,
    ) -> Result<(Response<()>, ServerConnection), Failure> {
        let protocol = self.protocol();
        let connection_pool = &self.call.client.worker.connection_pool;
        // Time spent in the queue or on other servers is not this one's.
        let now = self.call.active.timer().touch();
        let reused = if on_new_connection {
            None
        } else {
            connection_pool.reuse(backend, protocol, self.announced(), now)
        };
        let mut upstream = match reused {
            Some(upstream) => upstream,
            // Boxed, so that the rare connect does not add its size to every request's future.
            None => Box::pin(self.connect(backend, on_new_connection)).await?,
        };

        // HTTP/1.0 knows no interim replies, and hyper's HTTP/2 client passes none on.
        let has_interim = protocol == Protocol::Http1 && self.request.version != Version::HTTP_10;
        let interim = has_interim.then_some(&self.call.interim);
        let body = self.upload.next_attempt(interim.filter(|_| self.request.expects_continue));
        let sent = tokio::select! {
            biased;
            sent = upstream.send(self.request, backend, body, interim.map(|interim| &**interim)) => sent,
            failure = self.silence() => return Err(failure),
        };
        let mut response = sent.map_err(|why| self.blame(why, &upstream))?;
        if !response::for_client(&mut response, self.request) {
            return Err(Failure::Sent(ProxyError::BadReply));
        }
        Ok((response, upstream))
    }

    async fn connect(
        &self,
        backend: &Arc<Backend>,
        must_be_new: bool,
    ) -> Result<ServerConnection, Failure> {
        let connection_pool = &self.call.client.worker.connection_pool;
        let connected = connection_pool
            .connect(backend, self.protocol(), self.announced(), self.timeouts.connect, must_be_new)
            .await;
        // The server's time to reply starts now.
        self.call.active.timer().touch();
        connected.map_err(|error| match why_unconnected(&error, backend, connection_pool) {
            refusal @ ProxyError::Overloaded => Failure::Blameless(refusal),
            refusal => Failure::NotSent(refusal),
        })
    }

    /// The client, if each connection to a server has to name one.
    fn announced(&self) -> Option<&Rc<Client>> {
        (self.pool.forwarding().send_proxy != ProxyProtocol::Off).then_some(&self.call.client)
    }

    /// Ends when nothing has moved for too long: `idle` during the upload, and `response` after it.
    async fn silence(&self) -> Failure {
        let timer = self.call.active.timer();
        let (idle, response) = (self.timeouts.idle, self.timeouts.response);
        let mut looked = timer.last_activity();
        poll_fn(|context| {
            loop {
                let is_uploading = self.upload.progress() == Progress::UnderWay;
                let deadline = timer.last_activity() + if is_uploading { idle } else { response };
                // Nothing wakes this task when the upload ends, so it looks often enough to notice.
                let next_look =
                    if is_uploading { deadline.min(looked + response) } else { deadline };
                std::task::ready!(timer.poll_until(context, next_look));
                if next_look == deadline {
                    return Poll::Ready(());
                }
                looked = next_look;
            }
        })
        .await;
        if self.upload.is_waiting_for_client() {
            return Failure::Blameless(ProxyError::SlowBody);
        }
        Failure::Sent(ProxyError::ReplyTimeout)
    }

    fn blame(&self, why: NoReply, upstream: &ServerConnection) -> Failure {
        match (why, upstream.was_reused()) {
            _ if self.upload.progress() == Progress::Broken => {
                Failure::Blameless(ProxyError::BadBody)
            }
            (NoReply::ParseError, _) => Failure::Sent(ProxyError::BadReply),
            (NoReply::Unseen, true) => Failure::Stale { was_seen: false },
            (NoReply::Closed, true) => Failure::Stale { was_seen: true },
            (NoReply::Unseen, false) => Failure::NotSent(ProxyError::NoReply),
            (NoReply::Closed, false) | (NoReply::Failed, _) => Failure::Sent(ProxyError::NoReply),
        }
    }
}
