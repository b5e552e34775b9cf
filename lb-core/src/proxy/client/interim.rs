//! Interim replies, such as 103 Early Hints, on their way from a server to an HTTP/1.1 client.
//!
//! hyper's server cannot send them, so the [`Socket`](super::Socket) writes them between hyper's own
//! messages. They arrive in the client's own task, which flushes before it sleeps.

use std::cell::{Cell, RefCell};

use http::{Response, StatusCode};

use crate::{net::LARGEST_HEAD, proxy::message};

#[derive(Default)]
pub(in crate::proxy) struct Interim {
    pub(super) unsent: RefCell<Vec<u8>>,
    /// hyper is partway through writing an earlier reply.
    pub(super) is_mid_write: Cell<bool>,
    /// The server has sent 100 Continue.
    has_continued: Cell<bool>,
}

impl Interim {
    /// Hints may be dropped, and are when the client is not keeping up.
    pub fn relay(&self, mut reply: Response<()>) {
        let status = reply.status();
        if status == StatusCode::CONTINUE {
            // hyper sends its own, once the body is asked for.
            return self.has_continued.set(true);
        }
        let mut unsent = self.unsent.borrow_mut();
        if self.is_mid_write.get() || unsent.len() >= LARGEST_HEAD {
            return;
        }
        message::remove_hop_by_hop(reply.headers_mut());
        let reason = status.canonical_reason().unwrap_or_default();
        unsent.extend(format!("HTTP/1.1 {} {reason}\r\n", status.as_u16()).bytes());
        for (name, value) in reply.headers() {
            message::write_field(name, value, &mut unsent);
        }
        unsent.extend(b"\r\n");
    }

    pub fn take_continue(&self) -> bool {
        self.has_continued.take()
    }
}
