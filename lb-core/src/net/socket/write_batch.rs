//! One worker's small writes, sent in a row once the tasks that are ready have all had their turn.
//!
//! A send runs enough of the kernel to push the proxy's code out of the CPU's caches and branch
//! predictors. Many requests and then many sends take less time than each request with its send.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    task::{Poll, Waker},
};

use super::{PLAIN, SMALL, Wire};

const MOST_SPARE: usize = 128;

/// Holds no more wires than the worker has sockets.
#[derive(Default)]
pub(crate) struct Outbox {
    wires: RefCell<Vec<Wire>>,
    /// Empty buffers. The one used last is the likeliest to be in a cache.
    spare: RefCell<Vec<Vec<u8>>>,
    /// The sending task, while it sleeps. Waking puts it at the back of the runtime's queue.
    courier: Cell<Option<Waker>>,
}

impl Outbox {
    /// Never returns. It must be a task of its own.
    pub async fn deliver(self: Rc<Self>) {
        poll_fn(|context| {
            self.send_all();
            self.courier.set(Some(context.waker().clone()));
            Poll::Pending
        })
        .await
    }

    /// Returns a buffer for the wire's bytes.
    pub(super) fn add(&self, wire: Wire) -> Vec<u8> {
        self.wires.borrow_mut().push(wire);
        if let Some(courier) = self.courier.take() {
            courier.wake();
        }
        self.spare.borrow_mut().pop().unwrap_or_default()
    }

    pub(super) fn take_back(&self, mut buffer: Vec<u8>) {
        let mut spare = self.spare.borrow_mut();
        // TLS can leave a large write here.
        if spare.len() < MOST_SPARE && buffer.capacity() <= 4 * SMALL {
            buffer.clear();
            spare.push(buffer);
        }
    }

    pub fn send_all(&self) {
        self.wires.borrow_mut().drain(..).for_each(|wire| wire.send_posted(PLAIN));
    }
}
