//! The response body on its way to the client.
//!
//! A frame is read from the server only after the client has taken the previous one. Dropping the
//! body ends the request: it records the outcome, and returns the server's connection to the pool.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Buf;
use hyper::body::{Body, Frame, SizeHint};
use tokio::{
    task::spawn_local,
    time::{Instant, timeout_at},
};

use super::{Tunnel, request_body::RequestBody};
use crate::{
    proxy::{
        body::{BodyError, BodyState},
        connector::ServerConnection,
        idle_timer::ActiveGuard,
        telemetry::{RecordedBytes, ResponseRecorder},
    },
    upstream::InFlight,
};

type NextFrame = Option<Result<Frame<RecordedBytes>, BodyError>>;

pub(in crate::proxy) enum ResponseBody {
    /// The body of a local response. It is empty once it has been sent.
    Full(RecordedBytes),
    Proxied(ProxiedBody),
    /// The server has switched protocols. The caller runs the tunnel after it has sent the 101.
    Upgrade(Box<Tunnel>),
}

impl ResponseBody {
    pub(super) fn proxied(exchange: Exchange) -> Self {
        let state = if exchange.connection.is_end_stream() {
            BodyState::Complete
        } else {
            BodyState::Streaming
        };
        Self::Proxied(ProxiedBody {
            state,
            is_waiting_for_server: false,
            error: None,
            exchange: Some(exchange),
        })
    }

    /// If this is the body of a 101, takes the tunnel out of it and leaves it empty.
    pub fn take_tunnel(&mut self) -> Option<Box<Tunnel>> {
        let Self::Upgrade(_) = self else { return None };
        match std::mem::replace(self, Self::Full(RecordedBytes::default())) {
            Self::Upgrade(tunnel) => Some(tunnel),
            _ => None,
        }
    }
}

impl Body for ResponseBody {
    type Data = RecordedBytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<NextFrame> {
        match &mut *self {
            Self::Full(bytes) if bytes.has_remaining() => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Proxied(body) => body.poll_frame(context),
            Self::Full(_) | Self::Upgrade(_) => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Full(bytes) => !bytes.has_remaining(),
            Self::Proxied(body) => body.state == BodyState::Complete,
            Self::Upgrade(_) => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Full(bytes) => SizeHint::with_exact(bytes.remaining() as u64),
            // If the length is known, it is in the `Content-Length` header. Otherwise the body must
            // be chunked, because trailers may follow.
            Self::Proxied(_) => SizeHint::new(),
            Self::Upgrade(_) => SizeHint::with_exact(0),
        }
    }
}

/// What must stay alive until both bodies of a proxied request have ended.
pub(super) struct Exchange {
    pub request_body: RequestBody,
    pub connection: ServerConnection,
    pub in_flight: InFlight,
    pub active: ActiveGuard,
    /// The server has responded, but still wants the rest of the request body.
    pub wants_request_body: bool,
    pub recorder: ResponseRecorder,
}

pub(in crate::proxy) struct ProxiedBody {
    state: BodyState,
    is_waiting_for_server: bool,
    /// An error that the next poll returns.
    error: Option<BodyError>,
    /// `None` only while the body is being dropped.
    exchange: Option<Exchange>,
}

impl ProxiedBody {
    fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<NextFrame> {
        let (None, Some(Exchange { connection, active, recorder, .. })) =
            (&self.error, &mut self.exchange)
        else {
            return Poll::Ready(self.error.take().map(Err));
        };
        self.is_waiting_for_server = true;
        let next = ready!(connection.poll_frame(context));
        self.is_waiting_for_server = false;
        self.state = BodyState::after(&next, connection.is_end_stream());
        if self.state == BodyState::Streaming {
            active.timer().touch();
        }
        let error = match next.transpose() {
            Ok(frame) => {
                return Poll::Ready(frame.map(|it| Ok(it.map_data(|data| recorder.track(data)))));
            }
            Err(error) => error,
        };
        // On an error, hyper discards the bytes that it has buffered. Returning the error one poll
        // later lets hyper write those bytes first.
        self.error = Some(error);
        context.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Drop for ProxiedBody {
    fn drop(&mut self) {
        let Some(mut exchange) = self.exchange.take() else { return };
        // hyper does not ask for the end of a body whose declared length it has written.
        if self.state == BodyState::Streaming
            && !self.is_waiting_for_server
            && exchange.connection.has_read_declared_length()
        {
            self.state = BodyState::Complete;
        }
        let Exchange { request_body, in_flight, active, wants_request_body, recorder, .. } =
            &mut exchange;
        if self.state == BodyState::Complete {
            recorder.finish();
        }
        let has_server_stalled = || {
            let has_timed_out = active.timer().deadline().is_some_and(|at| at <= Instant::now());
            // If the client has stalled too, the server may only be waiting for the client.
            has_timed_out && self.is_waiting_for_server && !request_body.is_waiting_for_client()
        };
        match (request_body.state(), self.state) {
            // The client failed or left, which says nothing about the server.
            (BodyState::Failed, _) => {}
            (_, BodyState::Streaming) if !has_server_stalled() => {}
            (_, BodyState::Failed | BodyState::Streaming) => {
                in_flight.failed();
                recorder.cut_off();
            }
            (_, BodyState::Complete) if *wants_request_body && request_body.is_being_sent() => {
                in_flight.succeeded();
                spawn_local(finish_request_body(exchange));
            }
            (_, BodyState::Complete) => {
                in_flight.succeeded();
                let now = exchange.active.timer().last_activity();
                exchange.connection.release(exchange.in_flight.backend(), now);
            }
        }
    }
}

/// Keeps sending the request body after the response has ended, until the body ends or stalls.
async fn finish_request_body(mut exchange: Exchange) {
    let timer = exchange.active.timer().clone();
    // The request body has its own guard, so the client's next request need not wait for this task.
    drop(exchange.active);
    while let Some(deadline) = timer.deadline().filter(|at| *at > Instant::now()) {
        let sent = exchange.connection.wait_until_sent();
        if timeout_at(deadline, sent).await.is_ok() {
            return;
        }
    }
}
