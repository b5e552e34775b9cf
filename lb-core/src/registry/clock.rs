//! The current time, passed into the state so that tests can control it.

use std::time::SystemTime;

use tokio::time::Instant;

use crate::model::Timestamp;

/// One reading of both clocks. Leases use the monotonic clock, so setting the wall clock expires
/// no lease.
#[derive(Clone, Copy)]
pub(crate) struct Now {
    pub wall: Timestamp,
    pub instant: Instant,
}

impl Now {
    pub fn read() -> Self {
        Self { wall: SystemTime::now().into(), instant: Instant::now() }
    }
}
