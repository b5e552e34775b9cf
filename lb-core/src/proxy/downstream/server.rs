//! What the HTTP connections of one worker share.

use std::{cell::Cell, rc::Rc, time::Duration};

use crate::proxy::{pipeline::Pipeline, shutdown::Shutdown, telemetry::Telemetry};

/// How long a connection may be idle between requests. Bytes that are not part of a request, such as
/// blank lines or PINGs, do not extend it.
pub(super) const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(75);

pub(in crate::proxy) struct HttpServer {
    pub(super) pipeline: Pipeline,
    pub(super) telemetry: Rc<Telemetry>,
    pub(super) shutdown: Rc<Shutdown>,
    /// How many idle HTTP/1 connections are keeping hyper's buffers.
    pub(super) buffer_permits: Cell<u32>,
}

impl HttpServer {
    pub fn new(pipeline: Pipeline, telemetry: Rc<Telemetry>, shutdown: Rc<Shutdown>) -> Rc<Self> {
        Rc::new(Self { pipeline, telemetry, shutdown, buffer_permits: Cell::new(0) })
    }
}
