//! The server's body on its way to the client. A frame is read only when the last has been taken.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::task::spawn_local;

use super::{BodyError, upload::Upload, upstream::Upstream, vigil::Busy};
use crate::registry::InFlight;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    UnderWay,
    Complete,
    Broken,
}

/// Where `body` stands now that it has given `polled`. hyper does not poll past the last frame.
pub(super) fn progress(body: &Incoming, polled: Option<&hyper::Result<Frame<Bytes>>>) -> Progress {
    match polled {
        Some(Ok(frame)) if frame.is_data() && !body.is_end_stream() => Progress::UnderWay,
        Some(Ok(_)) | None => Progress::Complete,
        Some(Err(_)) => Progress::Broken,
    }
}

/// What must be held until a request is over.
pub(super) struct Exchange {
    pub upload: Upload,
    pub upstream: Upstream,
    pub request: InFlight,
    pub busy: Busy,
    /// The server still wants the rest of the client's body, though it has answered.
    pub wants_upload: bool,
}

pub(super) struct Relay {
    body: Incoming,
    download: Progress,
    is_waiting_for_server: bool,
    /// Held back for one poll.
    error: Option<hyper::Error>,
    exchange: Option<Exchange>,
}

impl Relay {
    fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        if let Some(error) = self.error.take() {
            return Poll::Ready(Some(Err(error)));
        }
        self.is_waiting_for_server = true;
        let polled = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.is_waiting_for_server = false;
        self.download = progress(&self.body, polled.as_ref());
        self.exchange.as_ref().map(|exchange| exchange.busy.vigil().touch());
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
        let Exchange { upload, request, busy, .. } = &mut exchange;
        let has_stalled = || {
            let is_late = busy
                .vigil()
                .out_of_patience_at()
                .is_some_and(|at| at <= tokio::time::Instant::now());
            // When both sides are silent, either may be waiting for the other.
            is_late && self.is_waiting_for_server && !upload.is_waiting_for_client()
        };
        match (upload.progress(), self.download) {
            (Progress::Broken, _) => {}
            (_, Progress::Broken) => request.failed(),
            (_, Progress::UnderWay) if has_stalled() => request.failed(),
            (_, Progress::UnderWay) => {}
            (Progress::Complete, Progress::Complete) => {
                request.succeeded();
                exchange.upstream.keep_for(exchange.request.backend());
            }
            (Progress::UnderWay, Progress::Complete) => {
                request.succeeded();
                if exchange.wants_upload {
                    spawn_local(finish_upload(exchange));
                }
            }
        }
    }
}

/// Lets the client's body run to its end, or until it stalls.
async fn finish_upload(mut exchange: Exchange) {
    let vigil = exchange.busy.vigil().clone();
    // The upload has its own hold, and the client's next request need not wait for this task.
    drop(exchange.busy);
    while let Some(deadline) =
        vigil.out_of_patience_at().filter(|at| *at > tokio::time::Instant::now())
    {
        let sent = exchange.upstream.until_sent(&exchange.upload);
        if tokio::time::timeout_at(deadline, sent).await.is_ok() {
            return;
        }
    }
}

pub(super) enum ReplyBody {
    Text(Option<Bytes>),
    Relayed(Relay),
}

impl ReplyBody {
    pub fn text(text: &'static str) -> Self {
        Self::Text((!text.is_empty()).then_some(Bytes::from_static(text.as_bytes())))
    }

    pub fn relayed(body: Incoming, exchange: Exchange) -> Self {
        let download = if body.is_end_stream() { Progress::Complete } else { Progress::UnderWay };
        let exchange = Some(exchange);
        Self::Relayed(Relay { body, download, is_waiting_for_server: false, error: None, exchange })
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
            Self::Relayed(relay) => relay.poll_frame(context).map_err(BodyError::from),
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
