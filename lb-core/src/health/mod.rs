//! Finds out which servers are alive.
//!
//! [`Health`] is the pure state machine. [`watch_servers`] runs one task a server that feeds it
//! with probes, so a server that hangs delays no other.

mod dns;
mod machine;
mod preflight;
mod probe;
mod prober;

pub use machine::{Health, Probe};
pub use preflight::preflight;
pub use prober::watch_servers;

pub use crate::compat::health::*;

#[cfg(test)]
mod tests;
