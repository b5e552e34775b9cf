//! A request's line in the access log, while its response is being sent.
//!
//! hyper and h2 buffer a body, and drop what is left in their buffers when a connection ends. So
//! bytes are counted only as they leave those buffers, and the line waits for the last of them.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

use bytes::{Buf, Bytes};
use tokio::time::Instant;

use super::{AccessRecord, Telemetry};

const CLIENT_GONE: &str = "The client's connection or stream ended before the reply did.";

/// An access record that is queued when it is dropped, so it is logged however the request ends.
pub(super) struct PendingLogEntry {
    telemetry: Rc<Telemetry>,
    began: Instant,
    /// `None` only while it is being dropped.
    record: RefCell<Option<Box<AccessRecord>>>,
    /// If fewer bytes than this are sent, the response is incomplete.
    pub expected_bytes: Cell<u64>,
    has_lost_bytes: Cell<bool>,
}

impl PendingLogEntry {
    pub fn new(telemetry: &Rc<Telemetry>, began: Instant, record: AccessRecord) -> Rc<Self> {
        Rc::new(Self {
            telemetry: telemetry.clone(),
            began,
            record: Some(record.into()).into(),
            expected_bytes: Cell::new(0),
            has_lost_bytes: Cell::new(false),
        })
    }

    pub fn update(&self, change: impl FnOnce(&mut AccessRecord)) {
        self.record.borrow_mut().as_deref_mut().map(change);
    }

    pub fn sent(&self, bytes: usize) {
        self.update(|record| record.bytes += bytes as u64);
    }
}

impl Drop for PendingLogEntry {
    fn drop(&mut self) {
        let Some(mut record) = self.record.take() else { return };
        record.took = self.began.elapsed();
        let has_body = record.method != "HEAD" && ![204, 304].contains(&record.status);
        if has_body && (self.has_lost_bytes.get() || record.bytes < self.expected_bytes.get()) {
            record.error.get_or_insert(self.telemetry.abort_reason().unwrap_or(CLIENT_GONE));
        }
        self.telemetry.log_access(record);
    }
}

/// A part of a response body. Its bytes count as sent when they are consumed.
#[derive(Default)]
pub(crate) struct RecordedBytes {
    bytes: Bytes,
    /// `None` if there is no access log.
    entry: Option<Rc<PendingLogEntry>>,
}

impl RecordedBytes {
    pub(super) fn new(bytes: Bytes, entry: Option<Rc<PendingLogEntry>>) -> Self {
        Self { bytes, entry }
    }

    pub fn split_to(&mut self, length: usize) -> Self {
        Self::new(self.bytes.split_to(length), self.entry.clone())
    }
}

impl Buf for RecordedBytes {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        if let Some(entry) = &self.entry {
            entry.sent(count);
        }
    }
}

impl Drop for RecordedBytes {
    fn drop(&mut self) {
        if let Some(entry) = self.entry.as_ref().filter(|_| !self.bytes.is_empty()) {
            entry.has_lost_bytes.set(true);
        }
    }
}
