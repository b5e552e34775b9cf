//! Sockets, TLS, write batching, DNS and the PROXY protocol. Nothing here knows about pools.

mod concurrency;
pub(crate) mod connect_race;
pub mod descriptors;
mod dns;
pub(crate) mod error;
pub(crate) mod proxy_protocol;
pub(crate) mod socket;
mod tls;
pub(crate) mod udp;

pub(crate) use concurrency::ConcurrencyLimit;
pub use dns::{Lookup, Resolver};
pub use error::{describe, describe_with};

/// The most files and sockets that this process may have open.
pub fn descriptor_limit() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX)
}
