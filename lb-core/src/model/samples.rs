//! Records of recent requests and probes.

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
    /// The path without its query or `;` parameters, which may hold credentials.
    pub path: String,
    pub status: u16,
    /// From the end of the request's head to the start of the reply.
    pub micros: u32,
    pub pool: Option<PoolName>,
    /// The server whose reply the client got, or was waiting for when it disconnected.
    pub server: Option<ServerId>,
    /// The servers of earlier attempts, whose replies did not reach the client.
    pub tried: Vec<ServerId>,
    pub retries: u32,
    /// The balancer's error message, if the balancer answered the request itself.
    pub refusal: Option<String>,
    /// Whether the server disconnected or stalled in the middle of its reply.
    pub cut_off: bool,
}

impl SampledRequest {
    /// The status of a request whose client disconnected before any reply, as in nginx's logs.
    pub const CLIENT_CLOSED_REQUEST: u16 = 499;

    pub fn has_failed(&self) -> bool {
        self.status >= Self::CLIENT_CLOSED_REQUEST || self.cut_off
    }
}

/// Consecutive probes with the same result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ProbeRun {
    pub first_at: Timestamp,
    pub last_at: Timestamp,
    pub count: u32,
    /// Why the probes failed, or `None` if they passed.
    pub failure: Option<String>,
    /// The duration of the last probe.
    pub micros: u32,
}
