//! The body of a response from an HTTP/2 server.
//!
//! h2 needs about 256 bytes to hold a frame, however small the frame is. So a task takes each frame
//! out of h2 at once, and joins the small ones. The server's window is renewed only as the client
//! reads, so a paused client holds one window of bytes and stops only its own stream.

use std::{
    cell::RefCell,
    future::poll_fn,
    rc::Rc,
    task::{Context, Poll, Waker, ready},
};

use h2::RecvStream;
use http::HeaderMap;
use hyper::body::Frame;
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    http::data_queue::DataQueue,
    proxy::body::{BodyError, NextFrame},
};

pub(super) struct Download {
    buffer: Rc<RefCell<Buffer>>,
    /// `None` if the whole body came with its head.
    _task: Option<AbortOnDropHandle<()>>,
}

struct Buffer {
    stream: RecvStream,
    data: DataQueue,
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
        let (data, reader) = Default::default();
        let mut buffer = Buffer { stream, data, state: State::Open, reader };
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
        if let Some(data) = buffer.data.pop() {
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
        let Buffer { data, state, .. } = &*self.buffer.borrow();
        data.is_empty() && matches!(state, State::Ended(None))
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
                Some(Ok(data)) => self.data.push(data),
                Some(Err(error)) => self.state = failed(error),
                None => {
                    let trailers = ready!(self.stream.poll_trailers(context));
                    self.state = trailers.map_or_else(failed, State::Ended);
                }
            }
        }
        Poll::Ready(())
    }

    fn wake_reader(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}
