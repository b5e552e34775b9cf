//! The body of a response from an HTTP/2 server.
//!
//! h2 needs about 256 bytes to hold a frame, however small the frame is. So a task takes each frame
//! out of h2 at once, and joins the small ones. The server's window is renewed only as the client
//! reads, so a paused client holds one window of bytes and stops only its own stream.

use std::{
    cell::RefCell,
    collections::VecDeque,
    future::poll_fn,
    rc::Rc,
    task::{Context, Poll, Waker, ready},
};

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use http::HeaderMap;
use hyper::body::Frame;
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use crate::proxy::body::{BodyError, NextFrame};

/// A smaller frame is copied, so that it does not keep h2's whole read buffer alive.
const MIN_SHARED_BYTES: usize = 4096;

pub(super) struct Download {
    buffer: Rc<RefCell<Buffer>>,
    /// `None` if the whole body came with its head.
    _task: Option<AbortOnDropHandle<()>>,
}

struct Buffer {
    stream: RecvStream,
    chunks: VecDeque<Bytes>,
    /// The small frames that came after the last of `chunks`.
    tail: BytesMut,
    state: State,
    reader: Option<Waker>,
}

/// The trailers and the error are `None` once they have been read.
enum State {
    Open,
    Ended(Option<HeaderMap>),
    Failed(Option<BodyError>),
}

impl Download {
    pub fn start(stream: RecvStream) -> Self {
        let (chunks, tail, reader) = Default::default();
        let mut buffer = Buffer { stream, chunks, tail, state: State::Open, reader };
        let is_open = buffer.poll_fill(&mut Context::from_waker(Waker::noop())).is_pending();
        let buffer = Rc::new(RefCell::new(buffer));
        let task = is_open.then(|| {
            let buffer = Rc::downgrade(&buffer);
            AbortOnDropHandle::new(spawn_local(poll_fn(move |context| {
                let Some(buffer) = buffer.upgrade() else { return Poll::Ready(()) };
                let mut buffer = buffer.borrow_mut();
                buffer.wake_reader();
                buffer.poll_fill(context)
            })))
        });
        Self { buffer, _task: task }
    }

    pub fn poll_frame(&self, context: &mut Context<'_>) -> Poll<NextFrame> {
        let mut buffer = self.buffer.borrow_mut();
        let data = buffer.chunks.pop_front().unwrap_or_else(|| buffer.take_tail());
        if !data.is_empty() {
            // This fails only if the stream has failed, which the task finds out.
            let _ = buffer.stream.flow_control().release_capacity(data.len());
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        match &mut buffer.state {
            State::Ended(trailers) => Poll::Ready(trailers.take().map(Frame::trailers).map(Ok)),
            State::Failed(error) => {
                Poll::Ready(Some(Err(error.take().unwrap_or_else(|| "the body failed".into()))))
            }
            State::Open => {
                buffer.reader = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }

    pub fn is_end_stream(&self) -> bool {
        let Buffer { chunks, tail, state, .. } = &*self.buffer.borrow();
        chunks.is_empty() && tail.is_empty() && matches!(state, State::Ended(None))
    }

    /// Whether the server has sent all of the body, even if the client has not read it.
    pub fn has_arrived(&self) -> bool {
        matches!(self.buffer.borrow().state, State::Ended(_))
    }

    /// Returns a function that makes the body fail, unless all of it has arrived by then.
    pub fn aborter(&self) -> impl FnOnce() + use<> {
        let buffer = Rc::downgrade(&self.buffer);
        move || {
            let Some(buffer) = buffer.upgrade() else { return };
            let mut buffer = buffer.borrow_mut();
            if matches!(buffer.state, State::Open) {
                buffer.state = State::Failed(None);
                buffer.wake_reader();
            }
        }
    }
}

impl Buffer {
    /// Takes all that h2 has. Ready once the body has ended or failed.
    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let failed = |error: h2::Error| State::Failed(Some(error.into()));
        while matches!(self.state, State::Open) {
            match ready!(self.stream.poll_data(context)) {
                Some(Ok(data)) if data.len() < MIN_SHARED_BYTES => {
                    self.tail.extend_from_slice(&data)
                }
                Some(Ok(data)) => {
                    let tail = self.take_tail();
                    self.chunks.extend([tail, data].into_iter().filter(|it| !it.is_empty()));
                }
                Some(Err(error)) => self.state = failed(error),
                None => {
                    let trailers = ready!(self.stream.poll_trailers(context));
                    self.state = trailers.map_or_else(failed, State::Ended);
                }
            }
        }
        Poll::Ready(())
    }

    fn take_tail(&mut self) -> Bytes {
        std::mem::take(&mut self.tail).freeze()
    }

    fn wake_reader(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}
