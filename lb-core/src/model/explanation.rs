//! Explanations of why a pick chose its server.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use super::Timestamp;

/// Explains one pick: the candidates, the figure that each was compared by, and the servers that
/// were skipped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Explanation {
    pub strategy: String,
    /// `None` if no server could take the request.
    pub chosen: Option<Arc<str>>,
    /// How the choice was made, in a sentence.
    pub rule: String,
    /// What the candidates' figures are, such as "requests in flight".
    pub measure: String,
    /// The servers that the strategy compared. The chosen server is always listed.
    pub candidates: Vec<Candidate>,
    pub unlisted_candidates: usize,
    pub skipped: Vec<Skipped>,
    pub unlisted_skipped: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Candidate {
    pub server: Arc<str>,
    pub figure: f64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Skipped {
    pub server: Arc<str>,
    pub why: Skip,
}

/// Why a server was not a candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Skip {
    Pending,
    Unhealthy,
    Draining,
    Evicted,
    ZeroWeight,
    Backup,
    AlreadyTried,
    BreakerOpen,
    Full,
    OutOfQuota,
    OverShare,
    Warming,
    /// The library's caller filtered the server out.
    Excluded,
}

impl Explanation {
    /// The maximum length of `candidates`, and of `skipped`. Further servers are only counted.
    pub const MAX_LISTED: usize = 24;

    /// Records that `server` was skipped. If the server is already listed, it keeps its first
    /// reason.
    pub fn skip(&mut self, server: &Arc<str>, why: Skip) {
        if self.skipped.iter().any(|skipped| skipped.server == *server) {
            return;
        }
        if self.skipped.len() == Self::MAX_LISTED {
            self.unlisted_skipped += 1;
        } else {
            self.skipped.push(Skipped { server: server.clone(), why });
        }
    }
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Pending => "has not passed a probe yet",
            Self::Unhealthy => "is unhealthy",
            Self::Draining => "is draining",
            Self::Evicted => "is evicted",
            Self::ZeroWeight => "has weight 0",
            Self::Backup => "is a backup, and is not needed",
            Self::AlreadyTried => "has had this request already",
            Self::BreakerOpen => "has an open breaker",
            Self::Full => "is at its max_connections",
            Self::OutOfQuota => "has used up its quota",
            Self::OverShare => "is at the pool's max_share",
            Self::Warming => "is in slow start, and passed up this turn",
            Self::Excluded => "was left out by the caller",
        })
    }
}

/// A real request's pick, as `GET /api/pools/{name}/picks` lists it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct SampledPick {
    /// Counts up from 1 in each pool, at each start of the balancer.
    pub seq: u64,
    pub at: Timestamp,
    /// 1 for the first attempt, and higher for a retry.
    pub attempt: usize,
    /// Whether `when_exhausted` applied, so that the pick ignored limits or health.
    pub exhausted: bool,
    #[serde(flatten)]
    pub explanation: Explanation,
}
