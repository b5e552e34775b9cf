//! Why a request went where it did.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use super::Timestamp;

/// One pick: who was in the running, how each stood, and who was left out.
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
    /// The chosen server is always among them.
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

/// Why a server was not in the running.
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
    /// By the caller of the library.
    Excluded,
}

impl Explanation {
    /// The most candidates, and the most skipped servers, that are named.
    pub const MAX_LISTED: usize = 24;

    /// The first reason given for a server is the one that stays.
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
    /// 1, or more for a retry.
    pub attempt: usize,
    /// It was made under `when_exhausted`, with limits or health set aside.
    pub exhausted: bool,
    #[serde(flatten)]
    pub explanation: Explanation,
}
