//! The data plane: it carries HTTP/1, HTTP/2, TCP and UDP between clients and servers.
//!
//! Each worker is a thread with its own single-threaded runtime, connection pool and counters. A
//! request stays on one worker, reads the latest snapshot, and never waits for the registry.
//!
//! A request goes one way through these folders, and so do the imports:
//!
//! | folder | job |
//! |---|---|
//! | `runtime` | worker threads, listeners, accepting, admission and handshakes |
//! | `downstream` | HTTP/1 and HTTP/2 from clients |
//! | `pipeline` | routing, filters, retries and bodies, the same for every client protocol |
//! | `connector` | HTTP/1 and HTTP/2 to servers, and the pool of idle connections |
//!
//! `l4` takes the place of `downstream` and `pipeline` for TCP and UDP. `telemetry` records what
//! happened. The files beside these folders hold small types that several folders use.

mod body;
mod client;
mod connector;
mod downstream;
mod error;
mod idle_timer;
mod l4;
mod pipeline;
mod runtime;
mod settings;
mod shutdown;
mod telemetry;

pub use pipeline::client_prefix;
pub use runtime::{Listener, Proxy};
pub use telemetry::AccessRecord;

pub use crate::compat::proxy::*;
