//! How a server is probed: the settings people write, and the policy they add up to.

mod expect;
mod policy;
mod request;
mod settings;

pub use expect::{JsonFields, Statuses};
pub use policy::{Backoff, HealthPolicy, HttpProbe};
pub use request::{ProbeHeaders, ProbeHost, ProbeMethod, ProbePath};
pub use settings::{BackoffSettings, HealthSettings, ProbeKind};
