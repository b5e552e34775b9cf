//! Deprecated names in [`crate::model`].

#[deprecated(note = "use `HeaderName`")]
pub use crate::model::HeaderName as FieldName;
use crate::model::{
    CertificateView, ClusterView, ConfigDuration, Disagreement, EventKind, Explanation, Labels,
    NodeVerdict, Quota, SampledRequest, Timestamp,
};

#[deprecated(note = "use `Disagreement`")]
pub type Difference = Disagreement;

#[deprecated(note = "use `ClusterView`")]
pub type Fleet = ClusterView;

#[deprecated(note = "use `NodeVerdict`")]
pub type Opinion = NodeVerdict;

#[deprecated(note = "use `ConfigDuration`")]
pub type Span = ConfigDuration;

#[deprecated(note = "use `describe_io_error`")]
pub fn file_trouble(error: &std::io::Error) -> String {
    crate::model::describe_io_error(error)
}

impl CertificateView {
    #[deprecated(note = "use `expires_soon`")]
    pub fn is_due(&self, now: Timestamp) -> bool {
        self.expires_soon(now)
    }

    #[deprecated(note = "use `describe_expiry`")]
    pub fn outlook(&self, now: Timestamp) -> String {
        self.describe_expiry(now)
    }
}

impl EventKind {
    #[deprecated(note = "use `is_warning`")]
    pub fn is_trouble(&self) -> bool {
        self.is_warning()
    }
}

impl Explanation {
    #[deprecated(note = "use `MAX_LISTED`")]
    pub const LISTED: usize = Self::MAX_LISTED;
}

impl Labels {
    #[deprecated(note = "use `is_stub`")]
    pub fn mark_a_stub(&self) -> bool {
        self.is_stub()
    }
}

impl Quota {
    #[deprecated(note = "use `MAX_REQUESTS`")]
    pub const MOST_REQUESTS: u32 = Self::MAX_REQUESTS;
}

impl SampledRequest {
    #[deprecated(note = "use `CLIENT_CLOSED_REQUEST`")]
    pub const GIVEN_UP: u16 = Self::CLIENT_CLOSED_REQUEST;
}

impl crate::model::StrategyName {
    /// The strategies of release 0.1.0. The length is part of the type, so this list cannot grow.
    #[deprecated(note = "use `BUILT_IN`")]
    pub const ALL: [Self; 13] = *Self::BUILT_IN.first_chunk().expect("no strategy is ever removed");
}

/// The release derived these as inherent functions, which can be called without serde's traits.
impl crate::model::HealthSettings {
    #[deprecated(note = "use `serde::Serialize`")]
    pub fn serialize<S: serde::Serializer>(settings: &Self, output: S) -> Result<S::Ok, S::Error> {
        serde::Serialize::serialize(settings, output)
    }

    #[deprecated(note = "use `serde::Deserialize`")]
    pub fn deserialize<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        serde::Deserialize::deserialize(input)
    }
}
