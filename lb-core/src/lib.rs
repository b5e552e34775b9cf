//! The Steelyard load balancer as a library.
//!
//! | module | job |
//! |---|---|
//! | `proxy` | the data plane: listeners, routing, filters, retries, and TCP and UDP streams |
//! | `health` | probes servers |
//! | `registry` | the control plane, and the only writer of pool state |
//! | `upstream` | pools and servers as a request reads them |
//! | `net` | sockets, TLS, DNS and the PROXY protocol |
//! | `http` | the rules of HTTP, with no I/O |
//! | `metrics` | histograms, counters and sampling |
//! | `store` | SQLite and PostgreSQL |
//! | `config` | the YAML file, parsed into validated types |
//! | `middleware` | client-side balancing for reqwest |
//! | [`balance`] | strategies, and pools for a program that does its own I/O |
//! | [`model`] | ids, weights, server specs, states and events |
//!
//! Each module uses only those below it.
//!
//! With default features off, the crate is `model` and `balance` alone and builds for wasm. The
//! `reqwest` feature adds `middleware`, and the default `server` feature all the rest.

pub mod balance;
mod compat;
pub mod model;

#[cfg(feature = "server")]
pub mod config;
#[cfg(feature = "server")]
pub mod health;
#[cfg(feature = "server")]
pub mod http;
#[cfg(test)]
#[cfg(feature = "server")]
mod layers;
#[cfg(feature = "server")]
pub mod metrics;
#[cfg(feature = "reqwest")]
pub mod middleware;
#[cfg(feature = "server")]
pub mod net;
#[cfg(feature = "server")]
pub mod proxy;
#[cfg(feature = "server")]
pub mod registry;
#[cfg(feature = "server")]
pub mod store;
#[cfg(feature = "server")]
pub mod upstream;

/// Makes the manual's examples doctests.
#[cfg(all(doctest, feature = "server"))]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
mod manual {}
