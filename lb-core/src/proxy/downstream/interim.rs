//! Interim replies, such as 103 Early Hints, on their way from a server to a client.
//!
//! hyper's HTTP/1 server cannot send them, so the [`ClientSocket`](super::Socket) writes them between
//! hyper's own messages. They arrive in the client's own task, which flushes before it sleeps.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

use bytes::Bytes;
use h2::server::SendResponse;
use http::{Response, StatusCode};

use crate::http::{MAX_HEAD_BYTES, headers::write_field};

/// h2 would queue any number for a client that is not reading.
const MOST_ON_A_STREAM: u32 = 16;

type Responder = Rc<RefCell<SendResponse<Bytes>>>;

#[derive(Default)]
pub(crate) struct Interim {
    /// Only on HTTP/2, with a count of those sent.
    stream: Option<(Responder, Cell<u32>)>,
    pub(super) unsent: RefCell<Vec<u8>>,
    /// hyper is partway through writing an earlier reply.
    pub(super) is_mid_write: Cell<bool>,
    /// The server has sent 100 Continue.
    has_continued: Cell<bool>,
    /// The stream's final reply is out.
    pub(super) is_too_late: Cell<bool>,
}

impl Interim {
    pub(super) fn on_stream(stream: Responder) -> Self {
        Self { stream: Some((stream, Cell::new(0))), ..Self::default() }
    }

    /// Hints may be dropped, and are when the client is not keeping up.
    pub fn relay(&self, reply: Response<()>) {
        if reply.status() == StatusCode::CONTINUE {
            // The client gets its own, once its body is asked for.
            return self.has_continued.set(true);
        }
        match &self.stream {
            Some((_, sent)) if sent.get() >= MOST_ON_A_STREAM => {}
            Some((stream, sent)) => {
                sent.update(|sent| sent + 1);
                let _ = stream.borrow_mut().send_informational(reply);
            }
            None => self.queue_for_socket(&reply),
        }
    }

    pub fn take_continue(&self) -> bool {
        self.has_continued.take()
    }

    /// On HTTP/1, hyper does this.
    pub(super) fn send_continue(&self) {
        let Some((stream, _)) = self.stream.as_ref().filter(|_| !self.is_too_late.get()) else {
            return;
        };
        let mut reply = Response::new(());
        *reply.status_mut() = StatusCode::CONTINUE;
        let _ = stream.borrow_mut().send_informational(reply);
    }

    fn queue_for_socket(&self, reply: &Response<()>) {
        let mut unsent = self.unsent.borrow_mut();
        if self.is_mid_write.get() || unsent.len() >= MAX_HEAD_BYTES {
            return;
        }
        let reason = reply.status().canonical_reason().unwrap_or_default();
        unsent.extend(format!("HTTP/1.1 {} {reason}\r\n", reply.status().as_u16()).bytes());
        for (name, value) in reply.headers() {
            write_field(name, value, &mut unsent);
        }
        unsent.extend(b"\r\n");
    }
}
