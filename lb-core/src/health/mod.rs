//! Active health checks.
//!
//! [`Health`] is the state machine, and does no I/O. [`watch_servers`] feeds it with probe results.
//! It runs one task for each server, so a server that hangs delays no other.

mod dns;
mod machine;
mod preflight;
mod probe;
mod prober;
mod schedule;

pub use machine::{Health, Probe};
pub use preflight::preflight;
pub use prober::watch_servers;
#[cfg(test)]
pub(crate) use {
    probe::ProbeResult,
    schedule::{Schedule, probe_loop},
};

pub use crate::compat::health::*;

#[cfg(test)]
mod tests;
