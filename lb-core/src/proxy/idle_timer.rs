//! The timekeeping of one task: a client connection, or one stream of an HTTP/2 connection.
//!
//! A task has one timer for all its deadlines. Progress only notes the time. The timer is moved when
//! it fires too soon or a deadline comes before it, so a quick request never touches it.

use std::{
    cell::{Cell, RefCell},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep};

pub(crate) struct IdleTimer {
    timer: RefCell<Pin<Box<Sleep>>>,
    last_activity: Cell<Instant>,
    holds: Cell<u32>,
    idle_timeout: Cell<Option<Duration>>,
    unread_body: Cell<bool>,
}

impl IdleTimer {
    pub fn new() -> Rc<Self> {
        Rc::new(Self {
            timer: RefCell::new(Box::pin(sleep(Duration::MAX))),
            last_activity: Cell::new(Instant::now()),
            holds: Cell::new(0),
            idle_timeout: Cell::new(None),
            unread_body: Cell::new(false),
        })
    }

    /// Notes progress, and returns its time.
    pub fn touch(&self) -> Instant {
        let now = Instant::now();
        self.last_activity.set(now);
        now
    }

    pub fn last_activity(&self) -> Instant {
        self.last_activity.get()
    }

    /// The task is busy until every hold is dropped.
    pub fn hold(self: &Rc<Self>) -> ActiveGuard {
        self.holds.update(|holds| holds + 1);
        ActiveGuard(self.clone())
    }

    pub fn is_active(&self) -> bool {
        self.holds.get() > 0
    }

    /// From now on the task ends after this long without progress. With `None`, the request is
    /// timing itself, because it can still answer a timeout with a status.
    pub fn set_timeout(&self, idle_timeout: Option<Duration>) {
        self.idle_timeout.set(idle_timeout);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.idle_timeout.get().map(|idle_timeout| self.last_activity() + idle_timeout)
    }

    /// Notes that the client may still be sending a body that no one will read.
    pub fn mark_body_unread(&self) {
        self.unread_body.set(true);
    }

    pub fn has_unread_body(&self) -> bool {
        self.unread_body.get()
    }

    /// Only the task that owns the vigil may call this.
    pub fn poll_until(&self, context: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let mut timer = self.timer.borrow_mut();
        if timer.deadline() > deadline {
            timer.as_mut().reset(deadline);
        }
        ready!(timer.as_mut().poll(context));
        if timer.deadline() == deadline {
            return Poll::Ready(());
        }
        timer.as_mut().reset(deadline);
        timer.as_mut().poll(context)
    }

    pub fn poll_timeout(&self, context: &mut Context<'_>) -> Poll<()> {
        self.deadline().map_or(Poll::Pending, |deadline| self.poll_until(context, deadline))
    }
}

pub(crate) struct ActiveGuard(Rc<IdleTimer>);

impl ActiveGuard {
    pub fn timer(&self) -> &Rc<IdleTimer> {
        &self.0
    }
}

impl Drop for ActiveGuard {
    fn drop(&mut self) {
        self.0.holds.update(|holds| holds - 1);
    }
}
