//! The names that released versions of this crate had, so that their users' programs still compile.
//!
//! Each file holds the old names of the module with the same name, which re-exports its types.
//! Nothing else in the crate uses them.
//!
//! An old name is a deprecated type alias where that is possible. An enum, or a tuple struct with a
//! public field, is re-exported instead: an alias would break `use Old::*` and `Old(value)`. The
//! compiler does not warn about a deprecated re-export, but the documentation marks it.

pub mod balance;
#[cfg(feature = "server")]
pub mod config;
#[cfg(feature = "server")]
pub mod health;
#[cfg(feature = "server")]
mod metrics;
pub mod model;
#[cfg(feature = "server")]
pub mod proxy;
#[cfg(feature = "server")]
pub mod registry;
#[cfg(feature = "server")]
pub mod store;
#[cfg(feature = "server")]
mod upstream;
