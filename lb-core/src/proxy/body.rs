//! Bodies on their way through. A frame is passed on as it comes, and the next is read only when
//! the far side has taken it.

use std::{
    cell::Cell,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::upstream::Upstream;
use crate::registry::InFlight;

type Polled = Poll<Option<Result<Frame<Bytes>, hyper::Error>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    UnderWay,
    Complete,
    Broken,
}

/// Where `body` stands now that it has given `polled`. hyper does not poll past the last frame.
fn progress(body: &Incoming, polled: Option<&Result<Frame<Bytes>, hyper::Error>>) -> Progress {
    match polled {
        Some(Ok(frame)) if frame.is_data() && !body.is_end_stream() => Progress::UnderWay,
        Some(Ok(_)) | None => Progress::Complete,
        Some(Err(_)) => Progress::Broken,
    }
}

/// How far the client's body has got, for those who no longer hold it.
#[derive(Clone, Default)]
pub(super) struct Upload(Option<Rc<Cell<Progress>>>);

impl Upload {
    pub fn progress(&self) -> Progress {
        self.0.as_ref().map_or(Progress::Complete, |progress| progress.get())
    }
}

/// The client's body. The default is none.
#[derive(Default)]
pub(super) struct RequestBody(Option<(Incoming, Rc<Cell<Progress>>)>);

impl RequestBody {
    pub fn new(body: Incoming) -> Self {
        Self((!body.is_end_stream()).then(|| (body, Rc::new(Cell::new(Progress::UnderWay)))))
    }

    pub fn upload(&self) -> Upload {
        Upload(self.0.as_ref().map(|(_, progress)| progress.clone()))
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        let Some((body, upload)) = &mut self.0 else { return Poll::Ready(None) };
        let polled = ready!(Pin::new(&mut *body).poll_frame(context));
        upload.set(progress(body, polled.as_ref()));
        Poll::Ready(polled)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(body, _)| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |(body, _)| body.size_hint())
    }
}

/// A server's body, with what must be held until it ends.
pub(super) struct Relay {
    body: Incoming,
    download: Progress,
    upload: Upload,
    upstream: Option<Upstream>,
    request: InFlight,
}

impl Drop for Relay {
    fn drop(&mut self) {
        match (self.upload.progress(), self.download, self.upstream.take()) {
            (Progress::Complete, Progress::Complete, Some(upstream)) => {
                upstream.keep_for(self.request.backend());
            }
            (Progress::Broken, ..) => {}
            (_, Progress::Broken, _) => self.request.backend().count_failure(),
            _ => {}
        }
    }
}

pub(super) enum ReplyBody {
    Text(Option<Bytes>),
    Relayed(Relay),
}

impl ReplyBody {
    pub fn text(text: &'static str) -> Self {
        Self::Text(Some(Bytes::from_static(text.as_bytes())))
    }

    pub fn relayed(body: Incoming, upload: Upload, upstream: Upstream, request: InFlight) -> Self {
        let download = if body.is_end_stream() { Progress::Complete } else { Progress::UnderWay };
        Self::Relayed(Relay { body, download, upload, upstream: Some(upstream), request })
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        Poll::Ready(match &mut *self {
            Self::Text(text) => text.take().map(|text| Ok(Frame::data(text))),
            Self::Relayed(relay) => {
                let polled = ready!(Pin::new(&mut relay.body).poll_frame(context));
                relay.download = progress(&relay.body, polled.as_ref());
                polled
            }
        })
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Text(text) => text.is_none(),
            Self::Relayed(relay) => relay.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Text(text) => SizeHint::with_exact(text.as_ref().map_or(0, |t| t.len() as u64)),
            Self::Relayed(relay) => relay.body.size_hint(),
        }
    }
}
