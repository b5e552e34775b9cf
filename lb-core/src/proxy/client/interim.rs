//! Interim replies, such as 103 Early Hints, on their way from a server to an HTTP/1.1 client.
//!
//! hyper's server cannot send them, so the [`Socket`](super::Socket) writes them between hyper's own
//! messages. The type is `Sync` because hyper's callback must be; only one thread ever uses it.

use std::{
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Waker,
};

use http::{HeaderMap, StatusCode};

use crate::{net::LARGEST_HEAD, proxy::message};

pub(in crate::proxy) struct Interim {
    unsent: Mutex<Vec<u8>>,
    has_unsent: AtomicBool,
    /// hyper is partway through writing an earlier reply.
    is_mid_write: AtomicBool,
    /// The server has sent 100 Continue.
    has_continued: AtomicBool,
    client_task: Waker,
}

impl Interim {
    pub(super) fn new(client_task: Waker) -> Self {
        let (unsent, has_unsent, is_mid_write, has_continued) = Default::default();
        Self { unsent, has_unsent, is_mid_write, has_continued, client_task }
    }

    /// Hints may be dropped, and are when the client is not keeping up.
    pub fn relay(&self, status: StatusCode, fields: &HeaderMap) {
        if status == StatusCode::CONTINUE {
            // hyper sends its own, once the body is asked for.
            return self.has_continued.store(true, Relaxed);
        }
        let mut unsent = self.unsent();
        if self.is_mid_write.load(Relaxed) || unsent.len() >= LARGEST_HEAD {
            return;
        }
        let mut fields = fields.clone();
        message::remove_hop_by_hop(&mut fields);
        let reason = status.canonical_reason().unwrap_or_default();
        unsent.extend(format!("HTTP/1.1 {} {reason}\r\n", status.as_u16()).bytes());
        for (name, value) in &fields {
            unsent.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        unsent.extend(b"\r\n");
        self.has_unsent.store(true, Relaxed);
        self.client_task.wake_by_ref();
    }

    pub fn take_continue(&self) -> bool {
        self.has_continued.swap(false, Relaxed)
    }

    pub(super) fn set_mid_write(&self, is_mid_write: bool) {
        self.is_mid_write.store(is_mid_write, Relaxed);
    }

    /// Takes what is to be written. What could not be goes back through [`Self::put_back`].
    pub(super) fn take(&self) -> Option<Vec<u8>> {
        self.has_unsent.load(Relaxed).then(|| {
            self.has_unsent.store(false, Relaxed);
            std::mem::take(&mut *self.unsent())
        })
    }

    pub(super) fn put_back(&self, rest: &[u8]) {
        self.unsent().extend(rest);
        self.has_unsent.store(!rest.is_empty(), Relaxed);
    }

    fn unsent(&self) -> MutexGuard<'_, Vec<u8>> {
        self.unsent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
