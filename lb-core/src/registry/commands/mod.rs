//! Changes that callers ask for, and the batch that validates them before they are written. No I/O.

mod batch;
mod command;
mod settings;

pub(super) use batch::Batch;
pub use command::PoolChange;
pub(super) use command::{Command, Commands, Outcome, Responder, reject, respond};
