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

pub(crate) struct Vigil {
    timer: RefCell<Pin<Box<Sleep>>>,
    moved: Cell<Instant>,
    holds: Cell<u32>,
    patience: Cell<Option<Duration>>,
    left_unread: Cell<bool>,
}

impl Vigil {
    pub fn new() -> Rc<Self> {
        Rc::new(Self {
            timer: RefCell::new(Box::pin(sleep(Duration::MAX))),
            moved: Cell::new(Instant::now()),
            holds: Cell::new(0),
            patience: Cell::new(None),
            left_unread: Cell::new(false),
        })
    }

    /// Notes progress, and returns its time.
    pub fn touch(&self) -> Instant {
        let now = Instant::now();
        self.moved.set(now);
        now
    }

    pub fn moved(&self) -> Instant {
        self.moved.get()
    }

    /// The task is busy until every hold is dropped.
    pub fn hold(self: &Rc<Self>) -> Busy {
        self.holds.update(|holds| holds + 1);
        Busy(self.clone())
    }

    pub fn is_busy(&self) -> bool {
        self.holds.get() > 0
    }

    /// From now on the task ends after this long without progress. With `None`, the request is
    /// timing itself, because it can still answer a timeout with a status.
    pub fn set_patience(&self, patience: Option<Duration>) {
        self.patience.set(patience);
    }

    pub fn out_of_patience_at(&self) -> Option<Instant> {
        self.patience.get().map(|patience| self.moved() + patience)
    }

    /// Notes that the client may still be sending a body that no one will read.
    pub fn leave_unread(&self) {
        self.left_unread.set(true);
    }

    pub fn has_left_unread(&self) -> bool {
        self.left_unread.get()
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

    pub fn poll_patience(&self, context: &mut Context<'_>) -> Poll<()> {
        self.out_of_patience_at()
            .map_or(Poll::Pending, |deadline| self.poll_until(context, deadline))
    }
}

pub(crate) struct Busy(Rc<Vigil>);

impl Busy {
    pub fn vigil(&self) -> &Rc<Vigil> {
        &self.0
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.holds.update(|holds| holds - 1);
    }
}
