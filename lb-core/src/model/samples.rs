//! What is kept of recent requests and probes.

use serde::{Deserialize, Serialize};

use super::{PoolName, ServerId, Timestamp};

/// One request of the sample that `GET /api/requests` lists.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SampledRequest {
    /// Counts up from 1 at each start of the balancer.
    pub seq: u64,
    pub at: Timestamp,
    pub method: String,
    /// Without its query or `;` parameters, where credentials travel.
    pub path: String,
    pub status: u16,
    /// From the end of the request's head to the start of the reply.
    pub micros: u32,
    pub pool: Option<PoolName>,
    /// The server whose reply the client got, or was waiting for when it left.
    pub server: Option<ServerId>,
    /// The servers that had it before, and gave no reply that the client got.
    pub tried: Vec<ServerId>,
    pub retries: u32,
    /// The balancer's own words, if it answered by itself.
    pub refusal: Option<String>,
    /// The server broke off, or stalled, in the middle of its reply.
    pub cut_off: bool,
}

impl SampledRequest {
    /// The status of a request whose client left before any reply, as in nginx's logs.
    pub const CLIENT_CLOSED_REQUEST: u16 = 499;

    pub fn has_failed(&self) -> bool {
        self.status >= Self::CLIENT_CLOSED_REQUEST || self.cut_off
    }
}

/// Probes in a row with the same result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ProbeRun {
    pub first_at: Timestamp,
    pub last_at: Timestamp,
    pub count: u32,
    /// Why they failed, if they did.
    pub failure: Option<String>,
    /// How long the last one took.
    pub micros: u32,
}
