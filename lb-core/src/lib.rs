//! The Steelyard load balancer as a library.
//!
//! Each module uses only those above it:
//!
//! | module | job |
//! |---|---|
//! | [`model`] | ids, weights, server specs, states and events |
//! | [`balance`] | strategies, and pools for a program that does its own I/O |
//! | `middleware` | client-side balancing for reqwest |
//! | `config` | the YAML file, turned into validated types |
//! | `store` | SQL |
//! | `registry` | the one writer of pool state |
//! | `net` | host names, connecting, and socket errors |
//! | `health` | a pure state machine, and the prober that feeds it |
//! | `proxy` | listeners, routing, forwarding and streams |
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
