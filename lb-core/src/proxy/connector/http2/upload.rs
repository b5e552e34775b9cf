//! Sends a request body to an HTTP/2 server.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    pin::{Pin, pin},
    rc::Rc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use h2::SendStream;
use http::HeaderMap;
use hyper::body::{Body, Frame};
use tokio::time::timeout;

use super::shared::Shared;
use crate::{
    http::headers::fits_common_limits,
    proxy::body::{BodyError, BoxedBody},
};

/// Smaller pieces are joined if they are ready together, because servers limit how many small and
/// empty frames a connection may carry.
const MIN_FRAME_BYTES: usize = 1024;
/// An upload that has waited this long for the server's window counts as blocked.
const BLOCKED_TIMEOUT: Duration = Duration::from_millis(200);

pub(super) enum UploadError {
    /// The body failed, or its trailers are too large for a shared connection.
    Body,
    /// The stream was reset, or the connection ended.
    Stream,
}

struct Piece {
    data: Bytes,
    /// Set on the last piece. It is empty if there are no trailers.
    trailers: Option<HeaderMap>,
}

pub(super) async fn send_body(
    shared: Rc<Shared>,
    stream: Rc<RefCell<SendStream<Bytes>>>,
    mut body: BoxedBody,
) -> Result<(), UploadError> {
    let mut is_first = true;
    loop {
        let Piece { data, trailers } = poll_fn(|context| {
            if stream.borrow_mut().poll_reset(context).is_ready() {
                return Poll::Ready(Err(UploadError::Stream));
            }
            poll_piece(&mut body, context).map_err(|_| UploadError::Body)
        })
        .await?;
        // h2 would buffer any amount. The first piece need not wait, so a small body goes out
        // together with its head.
        if !std::mem::take(&mut is_first) && !data.is_empty() {
            wait_for_window(&shared, &stream).await?;
        }
        let mut stream = stream.borrow_mut();
        let ends_with_data = trailers.as_ref().is_some_and(HeaderMap::is_empty);
        if ends_with_data || !data.is_empty() {
            stream.send_data(data, ends_with_data).map_err(|_| UploadError::Stream)?;
        }
        match trailers {
            None => {}
            Some(_) if ends_with_data => return Ok(()),
            Some(trailers) if !fits_common_limits(&trailers, 0) => return Err(UploadError::Body),
            Some(trailers) => {
                return stream.send_trailers(trailers).map_err(|_| UploadError::Stream);
            }
        }
    }
}

fn poll_piece(body: &mut BoxedBody, context: &mut Context<'_>) -> Poll<Result<Piece, BodyError>> {
    let mut joined = BytesMut::new();
    while let Poll::Ready(next) = Pin::new(&mut *body).poll_frame(context) {
        let (data, trailers) = match next.transpose()?.map(Frame::into_data) {
            Some(Ok(data)) => (data, body.is_end_stream().then(HeaderMap::new)),
            Some(Err(frame)) => (Bytes::new(), Some(frame.into_trailers().unwrap_or_default())),
            None => (Bytes::new(), Some(HeaderMap::new())),
        };
        let is_complete = trailers.is_some() || joined.len() + data.len() >= MIN_FRAME_BYTES;
        if is_complete && joined.is_empty() {
            return Poll::Ready(Ok(Piece { data, trailers }));
        }
        joined.extend_from_slice(&data);
        if is_complete {
            return Poll::Ready(Ok(Piece { data: joined.freeze(), trailers }));
        }
    }
    if joined.is_empty() {
        return Poll::Pending;
    }
    Poll::Ready(Ok(Piece { data: joined.freeze(), trailers: None }))
}

/// Waits until the window covers all that h2 has buffered for the stream.
async fn wait_for_window(
    shared: &Shared,
    stream: &RefCell<SendStream<Bytes>>,
) -> Result<(), UploadError> {
    stream.borrow_mut().reserve_capacity(1);
    let mut has_window = pin!(poll_fn(|context| {
        let mut stream = stream.borrow_mut();
        while stream.capacity() == 0 {
            if !matches!(ready!(stream.poll_capacity(context)), Some(Ok(_))) {
                return Poll::Ready(Err(UploadError::Stream));
            }
        }
        Poll::Ready(Ok(()))
    }));
    if let Ok(outcome) = timeout(BLOCKED_TIMEOUT, has_window.as_mut()).await {
        return outcome;
    }
    let _blocked = CountGuard::new(&shared.blocked_uploads);
    has_window.await
}

/// Adds one to a count until it is dropped.
struct CountGuard<'a>(&'a Cell<usize>);

impl<'a> CountGuard<'a> {
    fn new(count: &'a Cell<usize>) -> Self {
        count.update(|count| count + 1);
        Self(count)
    }
}

impl Drop for CountGuard<'_> {
    fn drop(&mut self) {
        self.0.update(|count| count - 1);
    }
}
