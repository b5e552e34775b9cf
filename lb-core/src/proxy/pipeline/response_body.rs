//! The server's body on its way to the client. A frame is read only when the last has been taken.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::task::spawn_local;

use super::request_body::{Progress, RequestBodyBuffer};
use crate::{
    proxy::{
        BodyError, connector::ServerConnection, idle_timer::ActiveGuard,
        telemetry::recorder::ResponseRecorder,
    },
    upstream::InFlight,
};

/// What must be held until a request is over.
pub(crate) struct Exchange {
    pub upload: RequestBodyBuffer,
    pub upstream: ServerConnection,
    pub request: InFlight,
    pub active: ActiveGuard,
    /// The server still wants the rest of the client's body, though it has answered.
    pub wants_upload: bool,
    pub receipt: ResponseRecorder,
}

pub(crate) struct Relay {
    download: Progress,
    is_waiting_for_server: bool,
    /// Held back for one poll.
    error: Option<BodyError>,
    /// `None` only while being dropped.
    exchange: Option<Exchange>,
}

impl Relay {
    fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let (None, Some(Exchange { upstream, active, receipt, .. })) =
            (&self.error, &mut self.exchange)
        else {
            return Poll::Ready(self.error.take().map(Err));
        };
        self.is_waiting_for_server = true;
        let polled = ready!(upstream.poll_frame(context));
        self.is_waiting_for_server = false;
        self.download = Progress::after(polled.as_ref(), upstream.is_end_stream());
        if self.download == Progress::UnderWay {
            active.timer().touch();
        }
        if let Some(Ok(frame)) = &polled {
            receipt.sent(frame.data_ref().map_or(0, Bytes::len));
        }
        let Some(Err(error)) = polled else { return Poll::Ready(polled) };
        // On an error hyper drops what it has not written yet. This lets it write that first.
        self.error = Some(error);
        context.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let Some(mut exchange) = self.exchange.take() else { return };
        let Exchange { upload, request, active, wants_upload, receipt, .. } = &mut exchange;
        let has_stalled = || {
            let is_late =
                active.timer().deadline().is_some_and(|at| at <= tokio::time::Instant::now());
            // When both sides are silent, either may be waiting for the other.
            is_late && self.is_waiting_for_server && !upload.is_waiting_for_client()
        };
        match (upload.progress(), self.download) {
            (Progress::Broken, _) => {}
            (_, Progress::UnderWay) if !has_stalled() => {}
            (_, Progress::Broken | Progress::UnderWay) => {
                request.failed();
                receipt.cut_off();
            }
            (_, Progress::Complete) if *wants_upload && upload.is_being_sent() => {
                request.succeeded();
                spawn_local(finish_upload(exchange));
            }
            (_, Progress::Complete) => {
                request.succeeded();
                exchange
                    .upstream
                    .keep_for(exchange.request.backend(), exchange.active.timer().last_activity());
            }
        }
    }
}

/// Lets the client's body run to its end, or until it stalls.
async fn finish_upload(mut exchange: Exchange) {
    let timer = exchange.active.timer().clone();
    // The upload has its own hold, and the client's next request need not wait for this task.
    drop(exchange.active);
    while let Some(deadline) = timer.deadline().filter(|at| *at > tokio::time::Instant::now()) {
        let sent = exchange.upstream.until_sent(&exchange.upload);
        if tokio::time::timeout_at(deadline, sent).await.is_ok() {
            return;
        }
    }
}

pub(crate) enum ReplyBody {
    Text(Option<Bytes>),
    Relayed(Relay),
}

impl ReplyBody {
    pub fn text(text: &'static str) -> Self {
        Self::Text((!text.is_empty()).then_some(Bytes::from_static(text.as_bytes())))
    }

    pub fn relayed(exchange: Exchange) -> Self {
        let download =
            if exchange.upstream.is_end_stream() { Progress::Complete } else { Progress::UnderWay };
        Self::Relayed(Relay {
            download,
            is_waiting_for_server: false,
            error: None,
            exchange: Some(exchange),
        })
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match &mut *self {
            Self::Text(text) => Poll::Ready(text.take().map(|text| Ok(Frame::data(text)))),
            Self::Relayed(relay) => relay.poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Text(text) => text.is_none(),
            Self::Relayed(relay) => relay.download == Progress::Complete,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Text(text) => SizeHint::with_exact(text.as_ref().map_or(0, |t| t.len() as u64)),
            // A length in the head speaks for itself. Without one, trailers may follow.
            Self::Relayed(_) => SizeHint::new(),
        }
    }
}
