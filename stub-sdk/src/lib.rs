//! Spawn and control local stub HTTP servers, to test how a system handles failures.
//!
//! Each stub is a separate process that listens on loopback. It is controlled over its own Unix
//! socket in a private folder. Those sockets are the only record of which stubs exist, so every
//! program that opens the folder sees the same stubs.
//!
//! ```no_run
//! use stub_sdk::{Change, Error, Fault, Stub};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Error> {
//! let stub = Stub::builder().behave(Change::new().status(503)).spawn().await?;
//! assert_eq!(reqwest::get(stub.url()).await.unwrap().status(), 503);
//!
//! stub.set(Change::new().fault(Fault::Reset)).await?;
//! assert!(reqwest::get(stub.url()).await.is_err());
//! assert_eq!(stub.requests().await?, 2);
//! # Ok(()) } // The process ends with its handle.
//! ```
//!
//! # The stub's executable
//!
//! `cargo install` on this crate installs `stubctl`, which can run as a stub. The builder uses the
//! file that `STEELYARD_STUB_EXECUTABLE` names, or else looks for `stubctl` or `steelyard` in
//! Cargo's target folder and on the path. To avoid installing anything, add a binary to your
//! package:
//!
//! ```no_run
//! // src/bin/stub.rs
//! fn main() {
//!     stub_sdk::run_if_stub();
//! }
//! ```
//!
//! A test in `tests/` then calls `Stub::builder().executable(env!("CARGO_BIN_EXE_stub"))`.
//!
//! # With a balancer
//!
//! [`StubBuilder::join`] registers a stub, a [`Load`] sends traffic, and a [`Drill`] scripts both.

#![allow(clippy::needless_doctest_main)]

mod balancer;
mod behaviour;
mod compat;
mod control;
mod drill;
mod error;
mod folder;
mod id;
mod launch;
mod load;
mod process;
mod protocol;
mod run;
mod stub;
#[cfg(test)]
mod tests;
mod values;
mod wrappers;

pub use balancer::{AdminUrl, Balancer};
pub use behaviour::{Behaviour, Change};
pub use control::{Logs, Stubs};
pub use drill::{Drill, DrillReport, Incident, StepReport, Verdict};
pub use error::Error;
pub use folder::MAX_STUBS;
pub use id::StubId;
pub use load::{Amount, Load, LoadPath, LoadReport};
pub use process::run_if_stub;
pub use protocol::{LogLine, StubInfo};
pub use run::Run;
pub use stub::{Stub, StubBuilder};
pub use values::{Body, Delay, Distribution, Fault, Health, Percent, Status};
pub use wrappers::{InvalidValue, Port};
