//! One request on an HTTP/2 connection. Dropping an unfinished stream cancels it.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{Reason, SendStream};
use http::{Method, Request, Response, StatusCode, response};
use hyper::body::Body;
use tokio::{
    task::spawn_local,
    time::{Instant, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    download::Download,
    shared::Shared,
    upload::{self, UploadError},
};
use crate::{
    http::headers::content_length,
    proxy::{
        body::{BoxedBody, NextFrame},
        connector::SendError,
    },
};

/// How long a server has to end a stream, once the whole declared body has been read.
const END_STREAM_TIMEOUT: Duration = Duration::from_secs(5);

pub(in crate::proxy::connector) struct Stream {
    shared: Rc<Shared>,
    connection_opened: Instant,
    /// The sending half, and when the head was sent.
    sent: Option<(Rc<RefCell<SendStream<Bytes>>>, Instant)>,
    /// The whole request was sent before the response head arrived.
    has_sent_all: bool,
    late_upload: Option<LateUpload>,
    download: Option<Download>,
    /// How much of the response body is still to be read, if its length was declared.
    unread_bytes: Option<u64>,
    has_timed_out: bool,
}

/// The task that sends the rest of a body after the server has already responded.
struct LateUpload {
    task: AbortOnDropHandle<()>,
    has_sent_all: Rc<Cell<bool>>,
}

impl Stream {
    pub(super) fn reserve(shared: Rc<Shared>, connection_opened: Instant) -> Self {
        shared.on_stream_reserved();
        Self {
            shared,
            connection_opened,
            sent: None,
            has_sent_all: false,
            late_upload: None,
            download: None,
            unread_bytes: None,
            has_timed_out: false,
        }
    }

    pub fn is_newer_than(&self, time: Instant) -> bool {
        self.connection_opened >= time
    }

    pub async fn send(
        &mut self,
        head: Request<()>,
        body: BoxedBody,
    ) -> Result<Response<()>, SendError> {
        self.has_sent_all = body.is_end_stream();
        let is_head = head.method() == Method::HEAD;
        let opened = self.shared.sender().map(|mut it| it.send_request(head, self.has_sent_all));
        let Some(Ok((mut response, stream))) = opened else { return Err(SendError::NotProcessed) };
        let stream = Rc::new(RefCell::new(stream));
        self.sent = Some((stream.clone(), Instant::now()));

        let mut upload = (!self.has_sent_all)
            .then(|| Box::pin(upload::send_body(self.shared.clone(), stream, body)));
        let mut early_response = None;
        if let Some(sending) = &mut upload {
            tokio::select! {
                biased;
                response = &mut response => early_response = Some(response),
                sent = sending => match sent {
                    Ok(()) => self.has_sent_all = true,
                    // The response says what happened to the stream.
                    Err(UploadError::Stream) => {}
                    Err(UploadError::Body) => return Err(SendError::BadBody),
                }
            }
        }
        let (response, unfinished_upload) = match early_response {
            Some(response) => (response, upload),
            None => {
                drop(upload);
                (response.await, None)
            }
        };
        let (head, body) = response.map_err(|error| classify(&error))?.into_parts();
        self.shared.on_response();
        self.unread_bytes = if is_head { Some(0) } else { declared_length(&head) };
        let download = self.download.insert(Download::start(body));
        self.late_upload = unfinished_upload.map(|upload| {
            let (has_sent_all, abort_download) = (Rc::new(Cell::new(false)), download.aborter());
            let outcome = has_sent_all.clone();
            let task = spawn_local(async move {
                match upload.await {
                    Ok(()) => outcome.set(true),
                    Err(UploadError::Stream) => {}
                    Err(UploadError::Body) => abort_download(),
                }
            });
            LateUpload { task: AbortOnDropHandle::new(task), has_sent_all }
        });
        Ok(Response::from_parts(head, ()))
    }

    pub fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<NextFrame> {
        let Some(download) = &self.download else { return Poll::Ready(None) };
        let next = ready!(download.poll_frame(context));
        if let (Some(unread), Some(Ok(frame))) = (&mut self.unread_bytes, &next) {
            *unread = unread.saturating_sub(frame.data_ref().map_or(0, Bytes::len) as u64);
        }
        Poll::Ready(next)
    }

    pub fn has_read_declared_length(&self) -> bool {
        self.unread_bytes == Some(0)
    }

    pub fn is_end_stream(&self) -> bool {
        self.download.as_ref().is_none_or(Download::is_end_stream)
    }

    pub async fn wait_until_sent(&mut self) {
        if let Some(upload) = self.late_upload.as_mut().filter(|it| !it.task.is_finished()) {
            let _ = (&mut upload.task).await;
        }
    }

    pub fn mark_timed_out(&mut self) {
        self.has_timed_out = true;
    }

    fn has_sent_request(&self) -> bool {
        self.has_sent_all || self.late_upload.as_ref().is_some_and(|it| it.has_sent_all.get())
    }

    fn is_complete(&self) -> bool {
        self.has_sent_request() && self.download.as_ref().is_some_and(Download::has_arrived)
    }

    /// Hands the stream to a task, which cancels it only if the server does not end it in time.
    fn await_end_stream(&mut self) {
        let mut rest = Self::reserve(self.shared.clone(), self.connection_opened);
        (rest.sent, rest.download) = (self.sent.take(), self.download.take());
        rest.has_sent_all = true;
        spawn_local(timeout(END_STREAM_TIMEOUT, async move {
            while let Some(Ok(_)) = poll_fn(|context| rest.poll_frame(context)).await {}
        }));
    }
}

fn declared_length(head: &response::Parts) -> Option<u64> {
    if matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        return Some(0);
    }
    content_length(&head.headers)
}

fn classify(error: &h2::Error) -> SendError {
    match error.reason() {
        // RFC 9113 §8.7: these two promise that the server has not acted on the request. h2 reports
        // a GOAWAY only to the streams above its last stream id.
        Some(_) if error.is_remote() && error.is_go_away() => SendError::NotProcessed,
        Some(Reason::REFUSED_STREAM) if error.is_remote() => SendError::NotProcessed,
        Some(reason) if error.is_remote() => SendError::Reset(reason),
        _ if error.is_library() => SendError::Malformed,
        _ => SendError::Closed,
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // An HTTP/1 client's reply ends with its last byte, and END_STREAM may come in a later frame.
        if self.has_read_declared_length() && self.has_sent_request() && !self.is_complete() {
            self.await_end_stream();
        }
        let now = Instant::now();
        let is_reset = |stream: &RefCell<SendStream<Bytes>>| {
            stream.borrow_mut().poll_reset(&mut Context::from_waker(Waker::noop())).is_ready()
        };
        if let Some((stream, sent_at)) = self.sent.take()
            && !self.is_complete()
            && !is_reset(&stream)
        {
            if self.download.is_none() {
                self.shared.on_unanswered(sent_at, now, self.has_timed_out);
            }
            self.shared.cancel(stream, now);
        }
        self.shared.on_stream_dropped(now);
    }
}
