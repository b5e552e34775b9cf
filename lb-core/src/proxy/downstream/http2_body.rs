//! The request body of an HTTP/2 stream.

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
use hyper::body::{Body, Frame, SizeHint};

use super::http2_interim::Responder;
use crate::http::headers::list_contains;

pub(super) struct Http2Body {
    /// The stream's task keeps a handle too, so that it can discard an unread body.
    stream: Rc<RefCell<RecvStream>>,
    length: Option<u64>,
    /// Set if the client waits for 100 Continue, which it gets when the body is first polled.
    awaits_continue: Option<Rc<Responder>>,
}

impl Http2Body {
    pub fn new(
        stream: Rc<RefCell<RecvStream>>,
        headers: &HeaderMap,
        responder: &Rc<Responder>,
    ) -> Self {
        // h2 checks that the body has this length.
        let length =
            headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        let awaits_continue =
            list_contains(headers, &EXPECT, "100-continue").then(|| responder.clone());
        Self { stream, length, awaits_continue }
    }
}

impl Body for Http2Body {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        if let Some(responder) = self.awaits_continue.take() {
            responder.send_continue();
        }
        let mut stream = self.stream.borrow_mut();
        Poll::Ready(match ready!(stream.poll_data(context)) {
            Some(Ok(data)) => {
                Some(stream.flow_control().release_capacity(data.len()).map(|()| Frame::data(data)))
            }
            Some(Err(error)) => Some(Err(error)),
            None => ready!(stream.poll_trailers(context))
                .transpose()
                .map(|trailers| trailers.map(Frame::trailers)),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.stream.borrow().is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
