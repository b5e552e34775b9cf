//! Spawn and steer local stub HTTP servers, to rehearse failures behind a load balancer.
//!
//! Each stub is a process of its own on loopback, steered over its own Unix socket in a private
//! folder. Those sockets are the only record of which stubs exist, so every program that opens the
//! folder sees the same ones.
//!
//! ```no_run
//! use stub_sdk::{Change, Health, Spawn, Stubs};
//!
//! # async fn example() -> Result<(), stub_sdk::Error> {
//! let stubs = Stubs::open()?;
//! let stub = stubs.spawn(Spawn::with_executable("stubctl")).await?;
//! println!("{} answers at {}", stub.info().id, stub.info().url);
//!
//! let fail = Change { health: Some(Health::Fail), ..Change::default() };
//! stubs.set(&stub.info().id, fail).await?;
//! drop(stub); // The process ends.
//! # Ok(()) }
//! ```

mod balancer;
mod behaviour;
mod control;
mod error;
mod folder;
mod id;
mod process;
mod protocol;
mod spawn;

pub use balancer::{AdminUrl, Balancer, Join};
pub use behaviour::{Behaviour, Body, Change, Delay, Health, Status};
pub use control::{Logs, Stubs};
pub use error::Error;
pub use folder::MAX_STUBS;
pub use id::StubId;
pub use process::run_if_stub;
pub use protocol::{LogLine, StubInfo};
pub use spawn::{Lifetime, Spawn, Stub};
