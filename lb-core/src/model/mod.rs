//! The value types that the API, the config file and the store share.
//!
//! Each type has one parser, its `FromStr`. Flags, environment variables, the config file and the
//! API all use that parser, so they accept the same spellings and give the same error messages.

mod edit;
mod event;
mod explanation;
mod fraction;
mod header_name;
mod health;
mod labels;
mod listeners;
mod name;
mod node;
mod quota;
mod samples;
mod shorthand;
mod spec;
mod strategy;
mod time;
mod tuning;
mod view;
mod weight;

pub use edit::{ServerEdits, ServerPatch};
pub use event::{Event, EventKind};
pub use explanation::{Candidate, Explanation, SampledPick, Skip, Skipped};
pub use fraction::Fraction;
pub use header_name::HeaderName;
#[cfg(feature = "server")]
pub(crate) use header_name::is_hop_by_hop;
pub use health::{
    Backoff, BackoffSettings, HealthPolicy, HealthSettings, HttpProbe, JsonFields, ProbeHeaders,
    ProbeHost, ProbeKind, ProbeMethod, ProbeOptions, ProbePath, Statuses,
};
pub use labels::Labels;
pub use listeners::{CertificateView, ListenerView};
pub use name::{NodeName, PoolName, RouteId, ServerId};
pub use node::{ClusterView, Disagreement, NodeState, NodeVerdict, NodeView};
pub use quota::Quota;
pub use samples::{ProbeRun, SampledRequest};
pub(crate) use shorthand::either_form;
#[cfg(feature = "server")]
pub(crate) use shorthand::{Shorthand, deserialize_shorthand};
pub use spec::{Registration, RegistrationInput, ServerSpec};
pub use strategy::{CustomName, StrategyName};
pub use time::{ConfigDuration, Timestamp};
pub use tuning::{Tuning, WhenExhausted};
pub use view::{BreakerState, PoolView, ProbeProgress, ServerState, ServerView, Source, Traffic};
pub use weight::Weight;

pub use lb_input::{
    Count, FieldError, Host, InvalidValue, Port, Scheme, ServerUrl, Switch, describe_io_error,
    quoted, unknown_key,
};
pub(crate) use lb_input::{
    closest_match, deserialize_from_str, parse_duration, serialize_as_text, split_url,
};

pub use crate::compat::model::*;
