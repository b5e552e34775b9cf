//! The request body of an HTTP/2 stream.
//!
//! h2 spends about 256 bytes on each frame that it queues, however small the frame is. So the stream's
//! task takes frames from h2 as they arrive, and joins the small ones. The client's window opens only
//! as the server takes the bytes, so a stream holds no more than that window.

use std::{
    cell::RefCell,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use h2::RecvStream;
use http::{HeaderMap, header::EXPECT};
use hyper::body::{Body, Frame, SizeHint};

use super::http2_interim::Responder;
use crate::http::{
    data_queue::DataQueue,
    headers::{content_length, list_contains},
};

/// What has arrived of a body, and has not been read yet.
pub(super) struct Upload {
    stream: RecvStream,
    data: DataQueue,
    has_ended: bool,
    /// The trailers or the error that follows all data.
    last: Option<Result<HeaderMap, h2::Error>>,
    /// Wakes the task that reads the body, which need not be the stream's own.
    reader: Option<Waker>,
    /// Wakes the stream's task when the body is dropped.
    on_drop: Option<Waker>,
}

impl Upload {
    pub fn new(stream: RecvStream) -> Rc<RefCell<Self>> {
        let (data, has_ended, last, reader, on_drop) = Default::default();
        Rc::new(RefCell::new(Self { stream, data, has_ended, last, reader, on_drop }))
    }

    /// Takes what h2 has queued, and is ready once the client has sent all that it will. Only the
    /// stream's task may call this, and it must do so each time that it runs.
    pub fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<()> {
        while !self.has_ended {
            match ready!(self.stream.poll_data(context)) {
                Some(Ok(data)) => self.data.push(data),
                Some(Err(error)) => (self.has_ended, self.last) = (true, Some(Err(error))),
                None => {
                    self.last = ready!(self.stream.poll_trailers(context)).transpose();
                    self.has_ended = true;
                }
            }
            if let Some(reader) = self.reader.take().filter(|it| !it.will_wake(context.waker())) {
                reader.wake();
            }
        }
        Poll::Ready(())
    }

    /// Like [`Self::poll_receive`], but is also ready once the [`Http2Body`] has been dropped.
    pub fn poll_while_wanted(shared: &Rc<RefCell<Self>>, context: &mut Context<'_>) -> Poll<()> {
        if Rc::strong_count(shared) == 1 {
            return Poll::Ready(());
        }
        let mut upload = shared.borrow_mut();
        let received = upload.poll_receive(context);
        upload.on_drop = received.is_pending().then(|| context.waker().clone());
        received
    }

    /// Like [`Self::poll_receive`], but keeps nothing.
    pub fn poll_discard(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let received = self.poll_receive(context);
        while self.pop().is_some() {}
        received
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    fn pop(&mut self) -> Option<Bytes> {
        let data = self.data.pop()?;
        // This can fail only if the stream has been reset, which `last` reports.
        let _ = self.stream.flow_control().release_capacity(data.len());
        Some(data)
    }
}

pub(super) struct Http2Body {
    upload: Rc<RefCell<Upload>>,
    length: Option<u64>,
    /// Set if the client waits for 100 Continue, which it gets when the body is first polled.
    awaits_continue: Option<Rc<Responder>>,
}

impl Http2Body {
    pub fn new(
        upload: Rc<RefCell<Upload>>,
        headers: &HeaderMap,
        responder: &Rc<Responder>,
    ) -> Self {
        // h2 checks that the body has this length.
        let length = content_length(headers);
        let awaits_continue =
            list_contains(headers, &EXPECT, "100-continue").then(|| responder.clone());
        Self { upload, length, awaits_continue }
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
        let mut upload = self.upload.borrow_mut();
        if let Some(data) = upload.pop() {
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        if upload.has_ended {
            return Poll::Ready(upload.last.take().map(|last| last.map(Frame::trailers)));
        }
        upload.reader = Some(context.waker().clone());
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        let upload = self.upload.borrow();
        upload.has_ended && upload.data.is_empty() && upload.last.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

impl Drop for Http2Body {
    fn drop(&mut self) {
        if let Some(task) = self.upload.borrow_mut().on_drop.take() {
            task.wake();
        }
    }
}
