//! The client's body, which outlives any one attempt to send it.
//!
//! A frame is read from the client only when a server has taken the last. While a retry is possible,
//! a copy of the first 64 KiB is kept, and a later attempt sends that before it reads on.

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

use crate::proxy::{
    BodyError,
    downstream::{ClientBody, Interim},
    idle_timer::ActiveGuard,
};

const REPLAY_BUFFER: usize = 64 * 1024;
/// How long a server has to answer `Expect: 100-continue`. Many never do.
const CONTINUE_WITHIN: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    UnderWay,
    Complete,
    Broken,
}

impl Progress {
    /// Where a body stands now that it has given `polled`. hyper does not poll past the last frame.
    pub fn after<E>(polled: Option<&Result<Frame<Bytes>, E>>, is_end_stream: bool) -> Self {
        match polled {
            Some(Ok(frame)) if frame.is_data() && !is_end_stream => Self::UnderWay,
            Some(Ok(_)) | None => Self::Complete,
            Some(Err(_)) => Self::Broken,
        }
    }
}

struct State {
    /// `None` once it has ended or been given up.
    source: Option<(ClientBody, ActiveGuard)>,
    progress: Progress,
    length: Option<u64>,
    /// All that has been read, or `None` if that is no longer known.
    copy: Option<(Vec<u8>, Option<HeaderMap>)>,
    keeps_copy: bool,
    /// Counts attempts. Only the latest may read.
    attempt: u32,
    /// The attempt that is waiting for the client.
    waiting: Option<Waker>,
}

/// Dropping it gives up whatever the client has not sent yet.
pub(crate) struct RequestBodyBuffer(Option<Rc<RefCell<State>>>);

impl RequestBodyBuffer {
    pub fn new(body: ClientBody, active: &ActiveGuard) -> Self {
        Self((!body.is_end_stream()).then(|| {
            Rc::new(RefCell::new(State {
                length: body.length(),
                source: Some((body, active.timer().hold())),
                progress: Progress::UnderWay,
                copy: Some(Default::default()),
                keeps_copy: false,
                attempt: 0,
                waiting: None,
            }))
        }))
    }

    fn read<T>(&self, without_body: T, read: impl FnOnce(&State) -> T) -> T {
        self.0.as_ref().map_or(without_body, |state| read(&state.borrow()))
    }

    pub fn progress(&self) -> Progress {
        self.read(Progress::Complete, |state| state.progress)
    }

    pub fn is_waiting_for_client(&self) -> bool {
        self.read(false, |state| state.waiting.is_some())
    }

    /// False once every attempt has dropped its body.
    pub fn is_being_sent(&self) -> bool {
        self.0.as_ref().is_some_and(|state| Rc::strong_count(state) > 1)
    }

    /// Whether another attempt could send the body whole.
    pub fn can_replay(&self) -> bool {
        self.read(true, |state| state.copy.is_some() && state.progress != Progress::Broken)
    }

    pub fn keep_copy(&self, keep: bool) {
        if let Some(state) = &self.0 {
            state.borrow_mut().keeps_copy = keep;
        }
    }

    /// The body for a new attempt, which ends the last. With `go_ahead`, it first waits for the
    /// server's 100 Continue: reading the client's body is what sends the client one.
    pub fn next_attempt(&self, go_ahead: Option<&Rc<Interim>>) -> RequestBody {
        RequestBody(self.0.clone().map(|upload| {
            let mut state = upload.borrow_mut();
            state.attempt += 1;
            state.waiting.take().inspect(|last| last.wake_by_ref());
            let (copied, trailers) = state.copy.clone().unwrap_or_default();
            let replay = [
                (!copied.is_empty()).then(|| Frame::data(copied.into())),
                trailers.map(Frame::trailers),
            ];
            let held = go_ahead.map(|interim| {
                interim.take_continue();
                (interim.clone(), Box::pin(sleep(CONTINUE_WITHIN)))
            });
            let number = state.attempt;
            drop(state);
            Box::new(Attempt { upload, number, replay, held })
        }))
    }
}

impl Drop for RequestBodyBuffer {
    fn drop(&mut self) {
        let Some(state) = &self.0 else { return };
        let mut state = state.borrow_mut();
        if let Some((_, active)) = state.source.take() {
            active.timer().mark_body_unread();
            state.progress = Progress::Broken;
            state.waiting.take().inspect(|attempt| attempt.wake_by_ref());
        }
    }
}

struct Attempt {
    upload: Rc<RefCell<State>>,
    number: u32,
    replay: [Option<Frame<Bytes>>; 2],
    held: Option<(Rc<Interim>, Pin<Box<Sleep>>)>,
}

/// The body as one server gets it.
pub(crate) struct RequestBody(Option<Box<Attempt>>);

type Polled = Option<Result<Frame<Bytes>, BodyError>>;

impl State {
    fn poll_client(&mut self, context: &mut Context<'_>) -> Poll<Polled> {
        let Some((body, active)) = &mut self.source else {
            let is_broken = self.progress == Progress::Broken;
            return Poll::Ready(is_broken.then(|| Err("the request was given up".into())));
        };
        let Poll::Ready(mut polled) = body.poll_frame(context) else {
            self.waiting = Some(context.waker().clone());
            return Poll::Pending;
        };
        self.waiting = None;
        active.timer().touch();
        self.progress = Progress::after(polled.as_ref(), body.is_end_stream());
        match self.progress {
            Progress::UnderWay => {}
            Progress::Complete => self.source = None,
            Progress::Broken => {
                self.source.take().map_or((), |(_, active)| active.timer().mark_body_unread())
            }
        }
        if let Some(Ok(frame)) = &mut polled {
            if let Some(trailers) = frame.trailers_mut() {
                crate::http::trailers::sanitize_trailers(trailers);
            }
            self.record(frame);
        }
        Poll::Ready(polled)
    }

    /// Copies rather than shares the bytes, which would keep hyper's whole read buffer alive.
    fn record(&mut self, frame: &Frame<Bytes>) {
        let data = frame.data_ref().map_or(&[][..], |data| data);
        let fits = self.length.is_none_or(|length| length <= REPLAY_BUFFER as u64);
        match &mut self.copy {
            Some((copy, trailers))
                if self.keeps_copy && fits && copy.len() + data.len() <= REPLAY_BUFFER =>
            {
                copy.extend_from_slice(data);
                *trailers = frame.trailers_ref().cloned();
            }
            _ => self.copy = None,
        }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Polled> {
        let Some(attempt) = &mut self.0 else { return Poll::Ready(None) };
        // The 100 is read in this same task, which polls the body again straight afterwards.
        if let Some((interim, idle_timeout)) = &mut attempt.held
            && !interim.take_continue()
        {
            ready!(idle_timeout.as_mut().poll(context));
        }
        attempt.held = None;
        let mut state = attempt.upload.borrow_mut();
        if state.attempt != attempt.number {
            return Poll::Ready(Some(Err("the request went to another server".into())));
        }
        match attempt.replay.iter_mut().find_map(Option::take) {
            Some(frame) => Poll::Ready(Some(Ok(frame))),
            None => state.poll_client(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|attempt| {
            let state = attempt.upload.borrow();
            let has_replayed = attempt.replay.iter().all(Option::is_none);
            has_replayed && state.attempt == attempt.number && state.progress == Progress::Complete
        })
    }

    /// Of the whole body, since it is asked for only before sending starts.
    fn size_hint(&self) -> SizeHint {
        let length = self.0.as_ref().map_or(Some(0), |attempt| attempt.upload.borrow().length);
        length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
