//! Connections to servers: HTTP/1.1 and HTTP/2, with TLS or without, and a pool of idle connections.
//!
//! The connector knows nothing about routes, retries or the client's protocol. It needs a server, a
//! request head and a body, so the balancer can also use it for a request of its own.

mod connection;
mod dial;
mod error;
mod http1;
mod http2;
mod idle_pool;

pub(super) use connection::{Connector, ServerConnection};
pub(super) use dial::Target;
pub(super) use error::{ConnectError, SendError};

#[cfg(test)]
mod tests;
