//! Collects one worker's small writes, and sends them after all ready tasks have run.
//!
//! A send runs enough kernel code to push the proxy's code out of the CPU's caches and branch
//! predictors. So it is faster to process many requests and then do their sends, than to alternate.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    task::{Poll, Waker},
};

use super::{MAX_BATCHED_BYTES, SEND_FLAGS, Socket};

const MAX_SPARE_BUFFERS: usize = 128;

/// The sockets that have written since the last batch. Each batch empties the list.
#[derive(Default)]
pub(crate) struct WriteBatch {
    sockets: RefCell<Vec<Socket>>,
    /// Empty buffers. The newest is reused first, because it is the likeliest to be in a CPU cache.
    spare: RefCell<Vec<Vec<u8>>>,
    /// Wakes the sending task, which puts that task behind all tasks that are already ready.
    flush_waker: Cell<Option<Waker>>,
}

impl WriteBatch {
    /// Sends each batch. It never returns, and must run as a task of its own.
    pub async fn run(self: Rc<Self>) {
        poll_fn(|context| {
            self.send_all();
            self.flush_waker.set(Some(context.waker().clone()));
            Poll::Pending
        })
        .await
    }

    /// Lists the socket for the next batch, and returns a buffer for its bytes.
    pub(super) fn add(&self, socket: Socket) -> Vec<u8> {
        self.sockets.borrow_mut().push(socket);
        if let Some(flush_waker) = self.flush_waker.take() {
            flush_waker.wake();
        }
        self.spare.borrow_mut().pop().unwrap_or_default()
    }

    pub(super) fn recycle(&self, mut buffer: Vec<u8>) {
        let mut spare = self.spare.borrow_mut();
        // A TLS write can make a buffer large, and such a buffer is not kept.
        if spare.len() < MAX_SPARE_BUFFERS && buffer.capacity() <= 4 * MAX_BATCHED_BYTES {
            buffer.clear();
            spare.push(buffer);
        }
    }

    pub fn send_all(&self) {
        self.sockets.borrow_mut().drain(..).for_each(|socket| socket.send_pending(SEND_FLAGS));
    }
}
