//! The released names of methods that have been renamed.

use std::os::fd::BorrowedFd;

use crate::{Drill, DrillReport, LoadReport, Stub};

impl Stub {
    #[deprecated(note = "use `liveness_pipe`")]
    pub fn leash(&self) -> Option<BorrowedFd<'_>> {
        self.liveness_pipe()
    }
}

impl Drill {
    #[deprecated(note = "use `max_rate`")]
    pub fn highest_rate(&self) -> u32 {
        self.max_rate()
    }
}

impl DrillReport {
    #[deprecated(note = "use `summary`")]
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        self.summary()
    }
}

impl LoadReport {
    #[deprecated(note = "use `summary`")]
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        self.summary()
    }
}
