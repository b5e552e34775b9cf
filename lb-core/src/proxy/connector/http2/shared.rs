//! The state that an HTTP/2 connection's streams share, and the task that looks after it.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    pin::pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use h2::{Ping, PingPong, Reason, SendStream, client::SendRequest};
use tokio::{
    sync::Notify,
    task::spawn_local,
    time::{Instant, sleep, sleep_until, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    liveness::{Check, Liveness},
    reset_budget::{ResetBudget, Wait},
};
use crate::{http::MAX_HTTP2_STREAMS, metrics::Limit, upstream::Backend};

/// After this much silence, a PING finds out whether long streams still have a server. gRPC servers
/// disconnect clients that keep pinging more often.
const PING_INTERVAL: Duration = Duration::from_secs(5 * 60);
/// How long a PING may go unanswered before the connection is given no more streams.
const PING_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a connection with no streams left has to send its last bytes.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) struct Shared {
    /// `None` once the connection is retired. It then takes no new streams, and closes after its last.
    sender: RefCell<Option<SendRequest<Bytes>>>,
    /// The streams that requests are using.
    streams: Cell<usize>,
    last_used: Cell<Instant>,
    /// Streams that wait for their reset. They still count towards the limit on streams.
    cancelled: RefCell<VecDeque<Rc<RefCell<SendStream<Bytes>>>>>,
    reset_budget: RefCell<ResetBudget>,
    /// The uploads that the server is not reading. They may hold the connection's whole window.
    pub blocked_uploads: Cell<usize>,
    liveness: Rc<RefCell<Liveness>>,
    is_awaiting_pong: Cell<bool>,
    ping_wanted: Notify,
    reset_wanted: Notify,
    close_wanted: Notify,
}

impl Shared {
    pub fn new(sender: SendRequest<Bytes>, liveness: Rc<RefCell<Liveness>>, now: Instant) -> Self {
        Self {
            sender: Some(sender).into(),
            streams: Cell::new(0),
            last_used: Cell::new(now),
            cancelled: RefCell::default(),
            reset_budget: ResetBudget::new(now).into(),
            blocked_uploads: Cell::new(0),
            liveness,
            is_awaiting_pong: Cell::new(false),
            ping_wanted: Notify::new(),
            reset_wanted: Notify::new(),
            close_wanted: Notify::new(),
        }
    }

    pub fn sender(&self) -> Option<SendRequest<Bytes>> {
        self.sender.borrow().clone()
    }

    /// The limit on streams, or `None` if the connection is retired or the server is going away.
    fn max_streams(&self) -> Option<usize> {
        let mut sender = self.sender.borrow_mut();
        let sender = sender.as_mut()?;
        let state = sender.poll_ready(&mut Context::from_waker(Waker::noop()));
        matches!(state, Poll::Ready(Ok(())))
            .then(|| sender.current_max_send_streams().min(MAX_HTTP2_STREAMS as usize))
    }

    /// Beyond the server's limit, a request would wait behind streams that may never end.
    pub fn has_room(&self) -> bool {
        let open = self.streams.get() + self.cancelled.borrow().len();
        !self.is_awaiting_pong.get()
            && self.blocked_uploads.get() == 0
            && self.max_streams().is_some_and(|limit| open < limit)
    }

    pub fn is_worth_keeping(&self, now: Instant, idle_timeout: Duration) -> bool {
        let is_fresh = now < self.last_used.get() + idle_timeout && !self.is_awaiting_pong.get();
        self.max_streams().is_some() && (self.streams.get() > 0 || is_fresh)
    }

    pub fn retire(&self) {
        self.sender.take();
        self.close_if_finished();
    }

    fn close_if_finished(&self) {
        if self.streams.get() == 0 && self.sender.borrow().is_none() {
            // No request is left that a burst of resets could harm.
            self.cancelled.take();
            self.close_wanted.notify_one();
        }
    }

    pub fn on_stream_reserved(&self) {
        self.streams.update(|streams| streams + 1);
    }

    pub fn on_stream_dropped(&self, now: Instant) {
        self.streams.update(|streams| streams - 1);
        self.last_used.set(now);
        self.close_if_finished();
    }

    pub fn on_response(&self) {
        self.liveness.borrow_mut().on_response();
    }

    /// If the connection is in doubt, it takes no new streams until it has answered a PING.
    pub fn on_unanswered(&self, sent_at: Instant, now: Instant, has_timed_out: bool) {
        if self.is_awaiting_pong.get() {
            return;
        }
        let check = self.liveness.borrow_mut().on_unanswered(sent_at, now, has_timed_out);
        match check {
            Check::NotNeeded => {}
            Check::Ping => {
                self.is_awaiting_pong.set(true);
                self.ping_wanted.notify_one();
            }
            Check::Retire => self.retire(),
        }
    }

    /// Resets the stream as soon as the budget allows.
    pub fn cancel(&self, stream: Rc<RefCell<SendStream<Bytes>>>, now: Instant) {
        self.cancelled.borrow_mut().push_back(stream);
        if self.send_due_resets(now).is_some() {
            self.reset_wanted.notify_one();
        }
    }

    /// Returns when to call this again, if streams are still waiting.
    fn send_due_resets(&self, now: Instant) -> Option<Instant> {
        while !self.cancelled.borrow().is_empty() {
            let taken = self.reset_budget.borrow_mut().take(now);
            match taken {
                Ok(()) => {
                    let stream = self.cancelled.borrow_mut().pop_front()?;
                    stream.borrow_mut().send_reset(Reason::CANCEL);
                }
                Err(Wait::Briefly(until)) => return Some(until),
                Err(Wait::Long(until)) => {
                    Limit::ServerResets.reached();
                    self.retire();
                    return Some(until);
                }
            }
        }
        None
    }

    /// Runs until the connection has ended. The reads and writes have a task of their own, so that
    /// they do not poll the timers here.
    pub async fn supervise(
        self: Rc<Self>,
        connection: impl Future<Output = Result<(), h2::Error>> + 'static,
        pings: PingPong,
        backend: Arc<Backend>,
    ) {
        tokio::select! {
            _ = AbortOnDropHandle::new(spawn_local(connection)) => {}
            () = self.send_pings(pings, &backend) => {}
            () = self.send_resets() => {}
            () = self.wait_for_close() => {}
        }
        self.retire();
    }

    /// Ends once the server has been silent for `PING_INTERVAL`, and then does not answer a PING.
    /// An earlier PING that goes unanswered only retires the connection, because one client can
    /// prompt it, and the other clients' streams may still succeed within their own timeouts.
    async fn send_pings(&self, mut pings: PingPong, backend: &Backend) {
        let last_read = || self.liveness.borrow().last_read;
        loop {
            let prompt = timeout_at(last_read() + PING_INTERVAL, self.ping_wanted.notified()).await;
            if prompt.is_err() && last_read().elapsed() < PING_INTERVAL {
                continue;
            }
            self.is_awaiting_pong.set(true);
            let mut pong = pin!(pings.ping(Ping::opaque()));
            loop {
                let began = Instant::now();
                match backend.stall_clock().timeout(PING_TIMEOUT, pong.as_mut()).await {
                    Some(Ok(_)) => break,
                    // The answer may be behind other data.
                    None if last_read() > began => {}
                    None if last_read().elapsed() < PING_INTERVAL + PING_TIMEOUT => self.retire(),
                    Some(Err(_)) | None => return,
                }
            }
            self.is_awaiting_pong.set(false);
        }
    }

    /// Never returns.
    async fn send_resets(&self) {
        loop {
            self.reset_wanted.notified().await;
            while let Some(next) = self.send_due_resets(Instant::now()) {
                sleep_until(next).await;
            }
        }
    }

    /// h2 closes a finished connection by itself, unless the server has stopped reading.
    async fn wait_for_close(&self) {
        self.close_wanted.notified().await;
        if !self.is_awaiting_pong.get() {
            sleep(CLOSE_TIMEOUT).await;
        }
    }
}
