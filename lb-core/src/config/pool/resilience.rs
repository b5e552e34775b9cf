//! Settings for servers that fail, are full or have just joined: retries, the circuit breaker, the
//! queue and slow start.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use super::section::{Keys, Section};
use crate::model::{
    ConfigDuration, Count, InvalidValue, Statuses, Switch, deserialize_from_str, serialize_as_text,
};

/// The retry policy for requests that a server may have received. A request that was never sent
/// always goes to another server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Retry {
    /// The maximum number of servers that may receive one request.
    pub attempts: u32,
    /// Response statuses that count as a failure and cause a retry.
    pub statuses: Option<Statuses>,
}

impl Default for Retry {
    fn default() -> Self {
        Self { attempts: 3, statuses: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct RetryKeys {
    attempts: Option<Count>,
    statuses: Option<Statuses>,
    on_timeout: Option<Switch>,
}

impl RetryKeys {
    pub(super) fn retries_on_timeout(&self) -> bool {
        self.on_timeout != Some(Switch(false))
    }
}

impl Keys for RetryKeys {
    const EXPECTED: &'static str = "off, or a section such as {statuses: [502, 503]}";

    fn problem(&self) -> Option<&'static str> {
        let has_non_5xx = self.statuses.as_ref().is_some_and(|listed| !listed.is_within(500..=599));
        has_non_5xx.then_some("only a 5xx is retried; list some like [502, 503, 504]")
    }
}

impl From<&Section<RetryKeys>> for Retry {
    fn from(section: &Section<RetryKeys>) -> Self {
        let Some(keys) = section.keys() else { return Self { attempts: 1, statuses: None } };
        let attempts = keys.attempts.map_or(Self::default().attempts, Count::get);
        Self { attempts, statuses: keys.statuses.clone() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Breaker {
    /// The number of consecutive failed requests that opens the breaker. With `None`, it never
    /// opens.
    pub failures: Option<u32>,
    pub open_for: Duration,
    /// The number of trial requests that must all succeed for the breaker to close.
    pub trials: u32,
}

impl Default for Breaker {
    fn default() -> Self {
        Self { failures: Some(5), open_for: Duration::from_secs(10), trials: 3 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct BreakerKeys {
    failures: Option<Count>,
    open_for: Option<ConfigDuration>,
    trials: Option<Count>,
}

impl Keys for BreakerKeys {
    const EXPECTED: &'static str = "off, or a section such as {failures: 5, open_for: 10s}";
}

impl From<&Section<BreakerKeys>> for Breaker {
    fn from(section: &Section<BreakerKeys>) -> Self {
        let defaults = Self::default();
        let Some(keys) = section.keys() else { return Self { failures: None, ..defaults } };
        Self {
            failures: keys.failures.map(Count::get).or(defaults.failures),
            open_for: keys.open_for.map_or(defaults.open_for, ConfigDuration::get),
            trials: keys.trials.map_or(defaults.trials, Count::get),
        }
    }
}

/// Where requests wait while every server is at its `max_connections`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queue {
    pub size: u32,
    pub timeout: Duration,
}

impl Default for Queue {
    fn default() -> Self {
        Self { size: 128, timeout: Duration::from_secs(2) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct QueueKeys {
    size: Option<Count>,
    timeout: Option<ConfigDuration>,
}

impl Keys for QueueKeys {
    const EXPECTED: &'static str = "off, or a section such as {size: 128, timeout: 2s}";
}

impl From<&Section<QueueKeys>> for Queue {
    fn from(section: &Section<QueueKeys>) -> Self {
        let defaults = Self::default();
        let Some(keys) = section.keys() else { return Self { size: 0, ..defaults } };
        Self {
            size: keys.size.map_or(defaults.size, Count::get),
            timeout: keys.timeout.map_or(defaults.timeout, ConfigDuration::get),
        }
    }
}

/// How a server that joins a pool under load ramps up to its full share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SlowStart {
    /// A brief ramp, used only if the pool is busy enough to overload a cold server.
    #[default]
    Auto,
    /// A ramp of this duration, used if the pool has any traffic.
    Over(Duration),
    Off,
}

impl FromStr for SlowStart {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "auto" | "on" | "true" => Ok(Self::Auto),
            "off" | "false" | "0" | "0s" => Ok(Self::Off),
            _ => text.parse().map(|time: ConfigDuration| Self::Over(time.get())),
        }
    }
}

impl fmt::Display for SlowStart {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Auto => f.write_str("auto"),
            Self::Over(time) => humantime::format_duration(time).fmt(f),
            Self::Off => f.write_str("off"),
        }
    }
}

serialize_as_text!(SlowStart);
deserialize_from_str!(SlowStart, deserialize_any, "auto, off or a length of time");
