//! A request's body as it comes from the client, in either version of HTTP.

use std::{
    cell::RefCell,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use h2::RecvStream;
use http::{
    HeaderMap,
    header::{CONTENT_LENGTH, EXPECT},
};
use hyper::body::{Body, Frame, Incoming};

use super::Interim;
use crate::{http::headers::lists, proxy::BodyError};

/// A client that waits for 100 Continue gets it when the body is first polled.
pub(crate) enum ClientBody {
    Http1(Incoming),
    Http2 {
        stream: Rc<RefCell<RecvStream>>,
        length: Option<u64>,
        awaits_continue: Option<Rc<Interim>>,
    },
}

impl ClientBody {
    pub(super) fn on_stream(
        stream: Rc<RefCell<RecvStream>>,
        headers: &HeaderMap,
        interim: &Rc<Interim>,
    ) -> Self {
        // h2 holds the client to this length.
        let length =
            headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        let awaits_continue = lists(headers, &EXPECT, "100-continue").then(|| interim.clone());
        Self::Http2 { stream, length, awaits_continue }
    }

    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Http1(body) => body.size_hint().exact(),
            Self::Http2 { length, .. } => *length,
        }
    }

    pub fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2 { stream, .. } => stream.borrow().is_end_stream(),
        }
    }

    pub fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let mut stream = match self {
            Self::Http1(body) => {
                return Pin::new(body).poll_frame(context).map_err(BodyError::from);
            }
            Self::Http2 { stream, awaits_continue, .. } => {
                awaits_continue.take().inspect(|interim| interim.send_continue());
                stream.borrow_mut()
            }
        };
        let frame = match ready!(stream.poll_data(context)) {
            Some(Ok(data)) => {
                Some(stream.flow_control().release_capacity(data.len()).map(|()| Frame::data(data)))
            }
            Some(Err(error)) => Some(Err(error)),
            None => ready!(stream.poll_trailers(context))
                .transpose()
                .map(|read| read.map(Frame::trailers)),
        };
        Poll::Ready(frame).map_err(BodyError::from)
    }
}
