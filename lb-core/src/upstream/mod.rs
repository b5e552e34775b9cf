//! Pools and servers as a request reads them: which server to pick, and what each has in flight.
//!
//! The registry builds these types and publishes them in a [`Snapshot`]. Proxy workers only read
//! the snapshot and update atomics in it, so a request never waits for the registry's lock.

mod address_policy;
mod backend;
mod breaker;
mod connect;
mod eligibility;
mod evidence;
mod in_flight;
mod pick_log;
mod pool;
mod pool_shared;
mod probe_log;
mod queue;
pub(crate) mod quota;
mod retry_budget;
mod signer;
mod slow_start;
mod snapshot;
pub(crate) mod stall_clock;

pub use address_policy::AddressPolicy;
pub use backend::Backend;
pub use eligibility::{expected_shares, skip_reason};
pub use in_flight::InFlight;
pub(crate) use pool::PoolMember;
pub use pool::{Affinity, PickRequest, Pool, Unavailable};
pub(crate) use pool_shared::{PoolShared, rebuild_delay};
pub(crate) use signer::CookieSigner;
pub(crate) use snapshot::CompiledRoute;
pub use snapshot::{RouteMatch, Snapshot};
