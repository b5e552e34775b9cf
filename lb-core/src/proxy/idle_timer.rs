//! The one timer of a task that serves a client connection or an HTTP/2 stream.
//!
//! All of the task's timeouts share this timer. Activity only records the current time. The timer
//! itself is reset only when it fires too early, or when an earlier deadline is needed. So a quick
//! request never touches the runtime's timer wheel.

use std::{
    cell::{Cell, RefCell},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep};

pub(super) struct IdleTimer {
    sleep: RefCell<Pin<Box<Sleep>>>,
    last_activity: Cell<Instant>,
    /// The number of [`ActiveGuard`]s.
    guards: Cell<u32>,
    timeout: Cell<Option<Duration>>,
    has_unread_body: Cell<bool>,
}

impl IdleTimer {
    pub fn new() -> Rc<Self> {
        Rc::new(Self {
            sleep: RefCell::new(Box::pin(sleep(Duration::MAX))),
            last_activity: Cell::new(Instant::now()),
            guards: Cell::new(0),
            timeout: Cell::new(None),
            has_unread_body: Cell::new(false),
        })
    }

    /// Records activity now, and returns the time.
    pub fn touch(&self) -> Instant {
        let now = Instant::now();
        self.last_activity.set(now);
        now
    }

    pub fn last_activity(&self) -> Instant {
        self.last_activity.get()
    }

    /// Marks the task as serving a request, until the guard is dropped.
    pub fn activate(self: &Rc<Self>) -> ActiveGuard {
        self.guards.update(|guards| guards + 1);
        ActiveGuard(self.clone())
    }

    pub fn is_active(&self) -> bool {
        self.guards.get() > 0
    }

    /// Sets how long the task may go without activity before it ends. `None` is for the time before
    /// the response head, when the pipeline applies its own timeouts and can still answer 408 or 504.
    pub fn set_timeout(&self, timeout: Option<Duration>) {
        self.timeout.set(timeout);
    }

    /// When the timeout expires, unless there is more activity.
    pub fn deadline(&self) -> Option<Instant> {
        self.timeout.get().map(|timeout| self.last_activity() + timeout)
    }

    /// Records that the client may still be sending a body that nothing will read. An HTTP/1
    /// connection cannot carry another request after that.
    pub fn mark_body_unread(&self) {
        self.has_unread_body.set(true);
    }

    pub fn has_unread_body(&self) -> bool {
        self.has_unread_body.get()
    }

    /// Ready at `deadline`. Only the task that owns the timer may poll it.
    pub fn poll_until(&self, context: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let mut sleep = self.sleep.borrow_mut();
        if sleep.deadline() > deadline {
            sleep.as_mut().reset(deadline);
        }
        ready!(sleep.as_mut().poll(context));
        if sleep.deadline() == deadline {
            return Poll::Ready(());
        }
        sleep.as_mut().reset(deadline);
        sleep.as_mut().poll(context)
    }

    /// Ready at [`Self::deadline`].
    pub fn poll_timeout(&self, context: &mut Context<'_>) -> Poll<()> {
        self.deadline().map_or(Poll::Pending, |deadline| self.poll_until(context, deadline))
    }
}

/// While a guard exists, a request is in progress, and the connection does not count as idle.
pub(super) struct ActiveGuard(Rc<IdleTimer>);

impl ActiveGuard {
    pub fn timer(&self) -> &Rc<IdleTimer> {
        &self.0
    }

    /// How many other guards the timer has.
    pub fn others(&self) -> u32 {
        self.0.guards.get() - 1
    }
}

impl Drop for ActiveGuard {
    fn drop(&mut self) {
        self.0.guards.update(|guards| guards - 1);
    }
}
