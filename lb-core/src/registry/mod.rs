//! The control plane: the only writer of pool state.
//!
//! For each change the registry saves it, publishes a new [`Snapshot`](crate::upstream::Snapshot)
//! and emits an event. Proxy workers read only snapshots, and never take the registry's lock.
//!
//! API changes are saved before they take effect or are acknowledged. Probe results take effect
//! first and are saved later, so a stuck database never keeps a dead server in rotation.
//!
//! With PostgreSQL each node has its own registry, and `commit::cluster` keeps them in sync.
//!
//! Each module uses only those below it:
//!
//! | module | job |
//! |---|---|
//! | `handle` | [`Registry`], the public interface |
//! | `tasks` | the writer, the sweep and other background tasks |
//! | `commit` | writes to the database, either standalone or as a node of a cluster |
//! | `shared` | the lock around the state, and the publishing of each change |
//! | `commands` | validates a batch of API changes, then applies it or undoes it; no I/O |
//! | `state` | servers, pools, routes, events and peers in memory; no I/O |
//! | `clock`, `error`, `probe_target` | types that the other modules share |

mod clock;
mod commands;
mod commit;
mod error;
mod handle;
mod probe_target;
mod shared;
mod state;
mod tasks;

pub use commands::PoolChange;
pub use error::RegistryError;
pub use handle::{PoolTotals, Registered, Registry};
pub use probe_target::{HealthStatus, ProbeTarget, Report};
pub use state::Addresses;

pub use crate::compat::registry::*;

#[cfg(test)]
mod tests;
