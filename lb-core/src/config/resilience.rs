//! What a pool does about servers that fail, are full, or have only just joined.

use std::{str::FromStr, time::Duration};

use serde::Deserialize;

use crate::model::{
    Count, InvalidValue, Shorthand, Span, Statuses, Switch, deserialize_from_str,
    deserialize_shorthand, quoted,
};

/// For requests that a server may have seen. One that was never sent always goes to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Retry {
    /// How many servers may see one request.
    pub attempts: u32,
    /// Replies that count as a failure to retry.
    pub statuses: Option<Statuses>,
}

impl Default for Retry {
    fn default() -> Self {
        Self { attempts: 3, statuses: None }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RetryKeys {
    attempts: Option<Count>,
    statuses: Option<Statuses>,
}

impl Shorthand for Retry {
    const EXPECTED: &'static str = "off, or a section such as {statuses: [502, 503]}";
    type Long = RetryKeys;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        on_or(word, Self { attempts: 1, statuses: None })
    }

    fn from_long(RetryKeys { attempts, statuses }: RetryKeys) -> Result<Self, InvalidValue> {
        if statuses.as_ref().is_some_and(|statuses| !statuses.is_within(500..=599)) {
            return Err(InvalidValue::new("only a 5xx is retried; list some like [502, 503, 504]"));
        }
        Ok(Self { attempts: attempts.map_or(Self::default().attempts, Count::get), statuses })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Breaker {
    /// Failed requests in a row that open it. With `None` it never opens.
    pub failures: Option<u32>,
    pub open_for: Duration,
    /// Requests that must all succeed for it to close.
    pub trials: u32,
}

impl Default for Breaker {
    fn default() -> Self {
        Self { failures: Some(5), open_for: Duration::from_secs(10), trials: 3 }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct BreakerKeys {
    failures: Option<Count>,
    open_for: Option<Span>,
    trials: Option<Count>,
}

impl Shorthand for Breaker {
    const EXPECTED: &'static str = "off, or a section such as {failures: 5, open_for: 10s}";
    type Long = BreakerKeys;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        on_or(word, Self { failures: None, ..Self::default() })
    }

    fn from_long(keys: BreakerKeys) -> Result<Self, InvalidValue> {
        let usual = Self::default();
        Ok(Self {
            failures: keys.failures.map(Count::get).or(usual.failures),
            open_for: keys.open_for.map_or(usual.open_for, Span::get),
            trials: keys.trials.map_or(usual.trials, Count::get),
        })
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct QueueKeys {
    size: Option<Count>,
    timeout: Option<Span>,
}

impl Shorthand for Queue {
    const EXPECTED: &'static str = "off, or a section such as {size: 128, timeout: 2s}";
    type Long = QueueKeys;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        on_or(word, Self { size: 0, ..Self::default() })
    }

    fn from_long(keys: QueueKeys) -> Result<Self, InvalidValue> {
        let usual = Self::default();
        Ok(Self {
            size: keys.size.map_or(usual.size, Count::get),
            timeout: keys.timeout.map_or(usual.timeout, Span::get),
        })
    }
}

/// The defaults for `on`, and `off` for `off`. A number is neither: `retry: 1` could mean a count.
fn on_or<T: Shorthand + Default>(word: &str, off: T) -> Result<T, InvalidValue> {
    match word.parse() {
        Ok(Switch(true)) if word != "1" => Ok(T::default()),
        Ok(Switch(false)) => Ok(off),
        _ => Err(InvalidValue::new(format!(
            "{} is not understood; write {}",
            quoted(word),
            T::EXPECTED
        ))),
    }
}

deserialize_shorthand!(Retry, Breaker, Queue);

/// How a server that joins a pool under load comes up to its full share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SlowStart {
    /// Briefly, and only in a pool that is busy enough to swamp a cold server.
    #[default]
    Auto,
    /// Over this time, if the pool has any traffic.
    Over(Duration),
    Off,
}

impl FromStr for SlowStart {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "auto" | "on" | "true" => Ok(Self::Auto),
            "off" | "false" | "0" | "0s" => Ok(Self::Off),
            _ => text.parse().map(|time: Span| Self::Over(time.get())),
        }
    }
}

deserialize_from_str!(SlowStart, deserialize_any, "auto, off or a length of time");
