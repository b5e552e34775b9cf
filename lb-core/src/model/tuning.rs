//! The pool settings that adjust how a strategy picks.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Fraction, HeaderName, InvalidValue, deserialize_from_str, quoted};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
pub struct Tuning {
    /// Weights are costs: a server with twice the weight gets half the traffic.
    pub invert_weights: bool,
    /// The largest share of the traffic that one server gets, as long as other servers can take the
    /// rest.
    pub max_share: Fraction,
    /// For `frequency-random`: the fraction of the servers that counts as heavy.
    pub threshold: Fraction,
    /// For `frequency-random`: the fraction of the requests that the heavy servers share.
    pub frequency: Fraction,
    /// For `header-hash`: the header whose value is hashed.
    pub hash_header: HeaderName,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            invert_weights: false,
            max_share: Fraction::WHOLE,
            threshold: Fraction::percent(20),
            frequency: Fraction::percent(80),
            hash_header: HeaderName(http::HeaderName::from_static("x-hash-key")),
        }
    }
}

/// What a pool does with a request when no server is both healthy and within its limits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum WhenExhausted {
    /// Answer 503.
    #[default]
    Fail,
    /// Ignore quotas and `max_connections`.
    Healthy,
    /// Ignore health too.
    Any,
}

impl FromStr for WhenExhausted {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "fail" => Ok(Self::Fail),
            "healthy" => Ok(Self::Healthy),
            "any" => Ok(Self::Any),
            _ => Err(InvalidValue::new(format!(
                "{} is not understood; use fail (answer 503), healthy (ignore quotas and \
                 max_connections) or any (ignore health too)",
                quoted(text)
            ))),
        }
    }
}

deserialize_from_str!(WhenExhausted, deserialize_str, "fail, healthy or any");
