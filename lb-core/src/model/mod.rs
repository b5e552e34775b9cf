//! The values that cross the wire.
//!
//! Each kind of value has one parser, its `FromStr`. Flags, variables, the file and the API all go
//! through it, so they accept the same spellings and give the same advice.

mod address;
mod edit;
mod event;
mod explanation;
mod exposure;
mod field_name;
mod fraction;
mod health;
mod invalid;
mod labels;
mod name;
mod node;
mod observed;
mod quota;
mod scalar;
pub(crate) mod schema;
mod scheme;
mod shorthand;
mod spec;
mod strategy;
mod time;
mod tuning;
mod view;
mod weight;

pub use address::{Host, Port, ServerUrl};
pub use edit::{ServerEdits, ServerPatch};
pub use event::{Event, EventKind};
pub use explanation::{Candidate, Explanation, SampledPick, Skip, Skipped};
pub use exposure::{CertificateView, ListenerView};
pub use field_name::FieldName;
pub use fraction::Fraction;
pub use health::{
    Backoff, BackoffSettings, HealthPolicy, HealthSettings, HttpProbe, JsonFields, ProbeHeaders,
    ProbeHost, ProbeKind, ProbeMethod, ProbePath, Statuses,
};
pub use invalid::{FieldError, InvalidValue, file_trouble, quoted, unknown_key};
pub use labels::Labels;
pub use name::{NodeName, PoolName, RouteId, ServerId};
pub use node::{Difference, Fleet, NodeState, NodeView, Opinion};
pub use observed::{ProbeRun, SampledRequest};
pub use quota::Quota;
pub(crate) use scalar::scalar_visitor;
pub use scalar::{Count, Switch};
pub use scheme::Scheme;
pub(crate) use shorthand::either_form;
pub use spec::{Registration, RegistrationInput, ServerSpec};
pub use strategy::{CustomName, StrategyName};
pub use time::{Span, Timestamp};
pub use tuning::{Tuning, WhenExhausted};
pub use view::{BreakerState, PoolView, ProbeProgress, ServerState, ServerView, Source, Traffic};
pub use weight::Weight;

#[cfg(feature = "server")]
pub(crate) use {
    scalar::{deserialize_from_str, serialize_as_text},
    shorthand::{Shorthand, deserialize_shorthand},
};
