//! Health checks: the settings as written, and the policy that they resolve to.

mod expect;
mod keys;
mod options;
mod policy;
mod request;
mod settings;
pub(super) mod stored;

pub use expect::{JsonFields, Statuses};
pub use options::ProbeOptions;
pub use policy::{Backoff, HealthPolicy, HttpProbe};
pub use request::{ProbeHeaders, ProbeHost, ProbeMethod, ProbePath};
pub use settings::{BackoffSettings, HealthSettings, ProbeKind};
