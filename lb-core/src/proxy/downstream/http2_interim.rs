//! Sends 1xx responses, such as 103 Early Hints, on an HTTP/2 stream.

use std::cell::{Cell, RefCell};

use h2::server::SendResponse;
use http::{Response, StatusCode};

use crate::proxy::{pipeline::InterimSink, telemetry::RecordedBytes};

/// h2 itself would queue any number of them for a client that is not reading.
const MAX_INTERIM_RESPONSES: u32 = 16;

/// The sending half of a stream, before its final response.
pub(super) struct Responder {
    pub sender: RefCell<SendResponse<RecordedBytes>>,
    interim_sent: Cell<u32>,
    /// Once this is set, it is too late for a 100 Continue.
    pub has_final_response: Cell<bool>,
}

impl Responder {
    pub fn new(sender: SendResponse<RecordedBytes>) -> Self {
        Self {
            sender: sender.into(),
            interim_sent: Cell::new(0),
            has_final_response: Cell::new(false),
        }
    }

    pub fn send_continue(&self) {
        if !self.has_final_response.get() {
            let mut response = Response::new(());
            *response.status_mut() = StatusCode::CONTINUE;
            let _ = self.sender.borrow_mut().send_informational(response);
        }
    }
}

impl InterimSink for Responder {
    fn send(&self, response: Response<()>) {
        if self.interim_sent.get() < MAX_INTERIM_RESPONSES {
            self.interim_sent.update(|sent| sent + 1);
            let _ = self.sender.borrow_mut().send_informational(response);
        }
    }
}
