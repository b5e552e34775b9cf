//! A request body whose source is hidden, so that each layer is independent of the one before it.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};

pub(super) type BodyError = Box<dyn std::error::Error + Send + Sync>;
/// What polling a body gives. `None` is the end of the body.
pub(super) type NextFrame = Option<Result<Frame<Bytes>, BodyError>>;

/// An empty body needs no allocation.
#[derive(Default)]
pub(super) struct BoxedBody(Option<Pin<Box<dyn Body<Data = Bytes, Error = BodyError>>>>);

impl BoxedBody {
    pub fn new(body: impl Body<Data = Bytes, Error: Into<BodyError>> + 'static) -> Self {
        if body.is_end_stream() {
            return Self(None);
        }
        Self(Some(Box::pin(body.map_err(Into::into))))
    }
}

impl Body for BoxedBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<NextFrame> {
        self.0.as_mut().map_or(Poll::Ready(None), |body| body.as_mut().poll_frame(context))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|body| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |body| body.size_hint())
    }
}

/// How far a request or response body has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BodyState {
    Streaming,
    Complete,
    Failed,
}

impl BodyState {
    /// The state after the body has given `frame`. `is_end_stream` is needed because hyper does not
    /// poll a body again after its last frame.
    pub fn after(frame: &NextFrame, is_end_stream: bool) -> Self {
        match frame {
            Some(Ok(frame)) if frame.is_data() && !is_end_stream => Self::Streaming,
            Some(Ok(_)) | None => Self::Complete,
            Some(Err(_)) => Self::Failed,
        }
    }
}
