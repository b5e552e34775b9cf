//! Sending a request to one server, and telling whose fault it is if no reply comes.

use std::{future::poll_fn, io, sync::Arc, task::Poll};

use http::{Response, Version};
use hyper::{body::Incoming, client::conn::TrySendError};

use super::{
    forward::Forward,
    message,
    refusal::Refusal,
    relay::Progress,
    upstream::{Sent, Upstream},
};
use crate::{config::Protocol, net::fault, registry::Backend};

/// Each holds the reply for the client, should the request end here.
pub(super) enum Failure {
    /// The fault of the client or the balancer.
    Blameless(Refusal),
    /// The server failed, and cannot have acted on the request.
    NotSent(Refusal),
    /// The server failed, and may have acted on it.
    Sent(Refusal),
    /// A reused connection ended, which servers are free to do to one that they think idle.
    Stale { was_seen: bool },
}

impl Forward<'_> {
    pub(super) async fn attempt(
        &self,
        backend: &Arc<Backend>,
        on_new_connection: bool,
    ) -> Result<(Response<Incoming>, Upstream), Failure> {
        let protocol = self.protocol();
        let upstreams = &self.call.client.worker.upstreams;
        let now = self.call.busy.vigil().moved();
        let reused =
            if on_new_connection { None } else { upstreams.reuse(backend, protocol, now).await };
        let mut upstream = match reused {
            Some(upstream) => upstream,
            // Boxed, so that the rare connect does not add its size to every request's future.
            None => Box::pin(self.connect(backend, on_new_connection)).await?,
        };

        // Interim replies exist only between HTTP/1.1 on one side and on the other.
        let is_all_http11 = protocol == Protocol::Http1 && self.request.version == Version::HTTP_11;
        let interim = self.call.line.as_ref().filter(|_| is_all_http11).map(|line| &line.interim);
        let body = self.upload.next_attempt(interim.filter(|_| self.request.expects_continue));
        let style = (protocol, &self.pool.forwarding().host_header);
        let mut request =
            self.request.to_server(backend, style, body).map_err(Failure::Blameless)?;
        if let Some(interim) = interim.cloned() {
            hyper::ext::on_informational(&mut request, move |reply| {
                interim.relay(reply.status(), reply.headers());
            });
        }

        let sent: Sent = tokio::select! {
            biased;
            sent = upstream.send(request) => sent,
            failure = self.silence() => return Err(failure),
        };
        let (mut head, body) = sent.map_err(|error| self.blame(&error, &upstream))?.into_parts();
        upstream.expire_before(message::keep_alive_hint(&head.headers));
        if !message::for_client(&mut head, self.request) {
            return Err(Failure::Sent(Refusal::BadReply));
        }
        Ok((Response::from_parts(head, body), upstream))
    }

    async fn connect(
        &self,
        backend: &Arc<Backend>,
        must_be_new: bool,
    ) -> Result<Upstream, Failure> {
        let upstreams = &self.call.client.worker.upstreams;
        let connected =
            upstreams.connect(backend, self.protocol(), self.timeouts.connect, must_be_new).await;
        // The server's time to reply starts now.
        self.call.busy.vigil().touch();
        connected.map_err(|error| {
            if fault::is_local(&error) {
                upstreams.close_idle();
                return Failure::Blameless(Refusal::Overloaded);
            }
            backend.trip(fault::describe(&error));
            let is_slow = error.kind() == io::ErrorKind::TimedOut;
            Failure::NotSent(if is_slow { Refusal::ConnectTimeout } else { Refusal::Unreachable })
        })
    }

    /// Ends when nothing has moved for too long: `idle` during the upload, and `response` after it.
    async fn silence(&self) -> Failure {
        let vigil = self.call.busy.vigil();
        let (idle, response) = (self.timeouts.idle, self.timeouts.response);
        let mut looked = vigil.moved();
        poll_fn(|context| {
            loop {
                let is_uploading = self.upload.progress() == Progress::UnderWay;
                let deadline = vigil.moved() + if is_uploading { idle } else { response };
                // Nothing wakes this task when the upload ends, so it looks often enough to notice.
                let next_look =
                    if is_uploading { deadline.min(looked + response) } else { deadline };
                std::task::ready!(vigil.poll_until(context, next_look));
                if next_look == deadline {
                    return Poll::Ready(());
                }
                looked = next_look;
            }
        })
        .await;
        if self.upload.is_waiting_for_client() {
            return Failure::Blameless(Refusal::SlowBody);
        }
        Failure::Sent(Refusal::ReplyTimeout)
    }

    fn blame<T>(&self, failure: &TrySendError<T>, upstream: &Upstream) -> Failure {
        let error = failure.error();
        // RFC 9113 §8.7: these two promise that the server has not acted on the request.
        let is_handed_back = fault::behind::<h2::Error>(error).is_some_and(|error| {
            let is_farewell = error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR);
            error.is_remote() && (is_farewell || error.reason() == Some(h2::Reason::REFUSED_STREAM))
        });
        let was_seen = failure.message().is_none() && !is_handed_back;
        let is_stream_reset = fault::behind::<h2::Error>(error).is_some_and(h2::Error::is_reset);

        if self.upload.progress() == Progress::Broken {
            Failure::Blameless(Refusal::BadBody)
        } else if error.is_parse() {
            Failure::Sent(Refusal::BadReply)
        } else if upstream.was_reused() && !(was_seen && is_stream_reset) {
            Failure::Stale { was_seen }
        } else if was_seen {
            Failure::Sent(Refusal::NoReply)
        } else {
            Failure::NotSent(Refusal::NoReply)
        }
    }
}
