//! The client's request body, which outlives any one attempt to send it.
//!
//! A frame is read from the client only after the server has taken the previous one. While a retry
//! is possible, up to 64 KiB are also kept in a replay buffer. A later attempt sends that buffer
//! first, and then reads on from the client.

use std::{
    cell::RefCell,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Sleep, sleep};

use crate::{
    http::trailers::sanitize_trailers,
    proxy::{
        body::{BodyError, BodyState, BoxedBody, NextFrame},
        idle_timer::{ActiveGuard, IdleTimer},
    },
};

const MAX_REPLAY_BYTES: usize = 64 * 1024;
/// How long a server has to answer `Expect: 100-continue`. Many servers never do.
const CONTINUE_TIMEOUT: Duration = Duration::from_millis(250);

/// Dropping it abandons whatever the client has not sent yet. It holds `None` if there is no body.
pub(super) struct RequestBody(Option<Rc<RefCell<Shared>>>);

/// What the body and its attempts share.
struct Shared {
    /// `None` once the body has ended, failed or been abandoned.
    source: Option<(BoxedBody, ActiveGuard)>,
    state: BodyState,
    length: Option<u64>,
    /// The data and trailers read so far. `None` once any of it was read without being buffered.
    replay: Option<(Vec<u8>, Option<HeaderMap>)>,
    is_buffering: bool,
    /// The number of the latest attempt. Only that attempt may read.
    attempt: u32,
    /// The server of the latest attempt has sent 100 Continue.
    has_continue: bool,
    /// Set while an attempt is waiting for the client to send more.
    waiting: Option<Waker>,
}

impl RequestBody {
    pub fn new(body: BoxedBody, timer: &Rc<IdleTimer>) -> Self {
        Self((!body.is_end_stream()).then(|| {
            Rc::new(RefCell::new(Shared {
                length: body.size_hint().exact(),
                source: Some((body, timer.activate())),
                state: BodyState::Streaming,
                replay: Some(Default::default()),
                is_buffering: false,
                attempt: 0,
                has_continue: false,
                waiting: None,
            }))
        }))
    }

    fn read<T>(&self, without_body: T, read: impl FnOnce(&Shared) -> T) -> T {
        self.0.as_ref().map_or(without_body, |shared| read(&shared.borrow()))
    }

    pub fn state(&self) -> BodyState {
        self.read(BodyState::Complete, |shared| shared.state)
    }

    pub fn is_waiting_for_client(&self) -> bool {
        self.read(false, |shared| shared.waiting.is_some())
    }

    /// False once every attempt has dropped its body.
    pub fn is_being_sent(&self) -> bool {
        self.0.as_ref().is_some_and(|shared| Rc::strong_count(shared) > 1)
    }

    /// Whether another attempt could send the whole body.
    pub fn can_replay(&self) -> bool {
        self.read(true, |shared| shared.replay.is_some() && shared.state != BodyState::Failed)
    }

    /// Sets whether frames are copied to the replay buffer as they are read.
    pub fn set_buffering(&self, is_buffering: bool) {
        if let Some(shared) = &self.0 {
            shared.borrow_mut().is_buffering = is_buffering;
        }
    }

    /// Records that the server has sent 100 Continue.
    pub fn server_continued(&self) {
        if let Some(shared) = &self.0 {
            shared.borrow_mut().has_continue = true;
        }
    }

    /// Returns the body for a new attempt, and makes the previous attempt's body fail.
    ///
    /// With `waits_for_continue`, the body does not read from the client until the server has sent
    /// 100 Continue. The first read is what sends the client its own 100 Continue.
    pub fn next_attempt(&self, waits_for_continue: bool) -> BoxedBody {
        let Some(body) = &self.0 else { return BoxedBody::default() };
        let mut shared = body.borrow_mut();
        shared.attempt += 1;
        shared.has_continue = false;
        shared.waiting.take().inspect(|previous| previous.wake_by_ref());
        let (data, trailers) = shared.replay.clone().unwrap_or_default();
        let attempt = AttemptBody {
            shared: body.clone(),
            number: shared.attempt,
            replay: [
                (!data.is_empty()).then(|| Frame::data(data.into())),
                trailers.map(Frame::trailers),
            ],
            continue_timeout: waits_for_continue.then(|| Box::pin(sleep(CONTINUE_TIMEOUT))),
        };
        drop(shared);
        BoxedBody::new(attempt)
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let Some(shared) = &self.0 else { return };
        let mut shared = shared.borrow_mut();
        if let Some((_, active)) = shared.source.take() {
            active.timer().mark_body_unread();
            shared.state = BodyState::Failed;
            shared.waiting.take().inspect(|attempt| attempt.wake_by_ref());
        }
    }
}

impl Shared {
    fn poll_client(&mut self, context: &mut Context<'_>) -> Poll<NextFrame> {
        let Some((body, active)) = &mut self.source else {
            let has_failed = self.state == BodyState::Failed;
            return Poll::Ready(has_failed.then(|| Err("the request was given up".into())));
        };
        let Poll::Ready(mut next) = Pin::new(&mut *body).poll_frame(context) else {
            self.waiting = Some(context.waker().clone());
            return Poll::Pending;
        };
        self.waiting = None;
        active.timer().touch();
        self.state = BodyState::after(&next, body.is_end_stream());
        if self.state == BodyState::Failed {
            active.timer().mark_body_unread();
        }
        if self.state != BodyState::Streaming {
            self.source = None;
        }
        if let Some(Ok(frame)) = &mut next {
            if let Some(trailers) = frame.trailers_mut() {
                sanitize_trailers(trailers);
            }
            self.buffer(frame);
        }
        Poll::Ready(next)
    }

    /// Copies the bytes, because a slice of them would keep hyper's whole read buffer alive.
    fn buffer(&mut self, frame: &Frame<Bytes>) {
        let data = frame.data_ref().map_or(&[][..], |data| data);
        let may_fit = self.length.is_none_or(|length| length <= MAX_REPLAY_BYTES as u64);
        match &mut self.replay {
            Some((buffered, trailers))
                if self.is_buffering
                    && may_fit
                    && buffered.len() + data.len() <= MAX_REPLAY_BYTES =>
            {
                buffered.extend_from_slice(data);
                *trailers = frame.trailers_ref().cloned();
            }
            _ => self.replay = None,
        }
    }
}

/// The body as one server gets it.
struct AttemptBody {
    shared: Rc<RefCell<Shared>>,
    number: u32,
    /// The frames that earlier attempts read from the client.
    replay: [Option<Frame<Bytes>>; 2],
    /// Set while the body waits for the server's 100 Continue.
    continue_timeout: Option<Pin<Box<Sleep>>>,
}

impl Body for AttemptBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<NextFrame> {
        let attempt = self.get_mut();
        let mut shared = attempt.shared.borrow_mut();
        // No wake-up is needed for the 100. This same task reads it, and then polls the body again.
        if let Some(timeout) = &mut attempt.continue_timeout
            && !shared.has_continue
        {
            ready!(timeout.as_mut().poll(context));
        }
        attempt.continue_timeout = None;
        if shared.attempt != attempt.number {
            return Poll::Ready(Some(Err("the request went to another server".into())));
        }
        match attempt.replay.iter_mut().find_map(Option::take) {
            Some(frame) => Poll::Ready(Some(Ok(frame))),
            None => shared.poll_client(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        let shared = self.shared.borrow();
        let has_replayed = self.replay.iter().all(Option::is_none);
        has_replayed && shared.attempt == self.number && shared.state == BodyState::Complete
    }

    /// The length of the whole body. It is read only before sending starts.
    fn size_hint(&self) -> SizeHint {
        self.shared.borrow().length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
