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

use super::{MAX_BATCHED_BYTES, SEND_FLAGS, Socket};

const MAX_SPARE_BUFFERS: usize = 128;

/// Holds no more wires than the worker has sockets.
#[derive(Default)]
pub(crate) struct WriteBatch {
    sockets: RefCell<Vec<Socket>>,
    /// Empty buffers. The one used last is the likeliest to be in a cache.
    spare: RefCell<Vec<Vec<u8>>>,
    /// The sending task, while it sleeps. Waking puts it at the back of the runtime's queue.
    flush_waker: Cell<Option<Waker>>,
}

impl WriteBatch {
    /// Never returns. It must be a task of its own.
    pub async fn run(self: Rc<Self>) {
        poll_fn(|context| {
            self.send_all();
            self.flush_waker.set(Some(context.waker().clone()));
            Poll::Pending
        })
        .await
    }

    /// Returns a buffer for the wire's bytes.
    pub(super) fn add(&self, socket: Socket) -> Vec<u8> {
        self.sockets.borrow_mut().push(socket);
        if let Some(flush_waker) = self.flush_waker.take() {
            flush_waker.wake();
        }
        self.spare.borrow_mut().pop().unwrap_or_default()
    }

    pub(super) fn recycle(&self, mut buffer: Vec<u8>) {
        let mut spare = self.spare.borrow_mut();
        // TLS can leave a large write here.
        if spare.len() < MAX_SPARE_BUFFERS && buffer.capacity() <= 4 * MAX_BATCHED_BYTES {
            buffer.clear();
            spare.push(buffer);
        }
    }

    pub fn send_all(&self) {
        self.sockets.borrow_mut().drain(..).for_each(|socket| socket.send_pending(SEND_FLAGS));
    }
}
