//! The state of an HTTP/1 connection that hyper does not keep or does not expose.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

use http::Response;

use super::head_scan::HeadScan;
use crate::{
    http::{MAX_HEAD_BYTES, headers::write_header},
    proxy::{
        idle_timer::IdleTimer,
        pipeline::{InterimSink, Tunnel},
    },
};

/// With a higher limit on headers, hyper clears memory for all of them at every request. So a
/// connection gets the higher limit only after it has sent a head that needs it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HeaderLimit {
    Default,
    /// The socket is holding back a long head, until hyper has been restarted with the higher limit.
    Exceeded,
    Raised,
}

/// Shared by the connection's task, its socket and its current request.
pub(super) struct Http1State {
    pub timer: Rc<IdleTimer>,
    pub head: Cell<HeadScan>,
    pub has_had_request: Cell<bool>,
    pub header_limit: Cell<HeaderLimit>,
    /// Encoded 1xx responses. hyper's server cannot send them, so the socket writes them between
    /// hyper's own messages. They are queued by the connection's task, which flushes before it sleeps.
    pub unsent_interim: RefCell<Vec<u8>>,
    /// hyper is partway through writing a response.
    pub is_mid_write: Cell<bool>,
    /// The client has closed its sending side during a request.
    pub is_half_closed: Cell<bool>,
    /// The response has no length and the client speaks HTTP/1.0, so closing is what ends the body.
    pub ends_by_closing: Cell<bool>,
    /// The connection's task will shut the socket down, so hyper must not.
    pub defers_shutdown: Cell<bool>,
    /// Set by a request whose server has switched protocols.
    pub tunnel: RefCell<Option<Box<Tunnel>>>,
}

impl Http1State {
    pub fn new() -> Rc<Self> {
        Rc::new(Self {
            timer: IdleTimer::new(),
            head: Cell::default(),
            has_had_request: Cell::new(false),
            header_limit: Cell::new(HeaderLimit::Default),
            unsent_interim: RefCell::default(),
            is_mid_write: Cell::new(false),
            is_half_closed: Cell::new(false),
            ends_by_closing: Cell::new(false),
            defers_shutdown: Cell::new(false),
            tunnel: RefCell::new(None),
        })
    }

    /// Whether hyper has read all of the last request and written all of its response. hyper's
    /// state can then be dropped, and created again for the next request.
    pub fn is_between_requests(&self) -> bool {
        !self.timer.is_active()
            && !self.timer.has_unread_body()
            && !self.is_mid_write.get()
            && self.head.get().began.is_none()
    }
}

impl InterimSink for Http1State {
    fn send(&self, response: Response<()>) {
        let mut unsent = self.unsent_interim.borrow_mut();
        if self.is_mid_write.get() || unsent.len() >= MAX_HEAD_BYTES {
            return;
        }
        let reason = response.status().canonical_reason().unwrap_or_default();
        unsent.extend(format!("HTTP/1.1 {} {reason}\r\n", response.status().as_u16()).bytes());
        for (name, value) in response.headers() {
            write_header(name, value, &mut unsent);
        }
        unsent.extend(b"\r\n");
    }
}
