//! Durations and timestamps.

use std::{
    fmt,
    str::FromStr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use super::{InvalidValue, deserialize_from_str, parse_duration, quoted, serialize_as_text};

/// A duration from 1 ms to 30 days, written with its unit: `500ms`, `2s`, `1m 30s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConfigDuration(Duration);

impl ConfigDuration {
    const MIN: Duration = Duration::from_millis(1);
    const MAX: Duration = Duration::from_secs(30 * 24 * 60 * 60);

    pub const fn get(self) -> Duration {
        self.0
    }
}

impl FromStr for ConfigDuration {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        parse_duration(text, Self::MIN..=Self::MAX, "1ms to 30d").map(Self)
    }
}

impl fmt::Display for ConfigDuration {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// A wall-clock time, to the millisecond. It is serialised as RFC 3339 text in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(u64);

impl Timestamp {
    /// The end of the year 9999, past which RFC 3339 cannot write a date.
    const MAX_MILLIS: u64 = 253_402_300_799_999;

    pub fn from_unix_millis(millis: u64) -> Self {
        Self(millis.min(Self::MAX_MILLIS))
    }

    pub const fn unix_millis(self) -> u64 {
        self.0
    }

    #[must_use]
    pub fn plus(self, length: Duration) -> Self {
        let millis = u64::try_from(length.as_millis()).unwrap_or(u64::MAX);
        Self::from_unix_millis(self.0.saturating_add(millis))
    }

    /// The time from `earlier` to `self`, or zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(0).plus(time.duration_since(UNIX_EPOCH).unwrap_or_default())
    }
}

impl FromStr for Timestamp {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        humantime::parse_rfc3339(text).map(Self::from).map_err(|_| {
            InvalidValue::new(format!("{} is not a time like 2030-01-31T12:00:00Z", quoted(text)))
        })
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(self.0)).fmt(f)
    }
}

deserialize_from_str!(ConfigDuration, deserialize_any, "a length of time such as 2s");
deserialize_from_str!(Timestamp, deserialize_str, "an RFC 3339 time");
serialize_as_text!(ConfigDuration, Timestamp);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_number_is_asked_for_its_unit() {
        let error = serde_json::from_str::<ConfigDuration>("10").unwrap_err().to_string();
        assert!(error.contains("write 10s for seconds or 10ms"), "{error}");
    }

    #[test]
    fn a_printed_duration_parses_back() {
        for text in ["1ms", "1.5s", "90 seconds", "30d"] {
            let duration: ConfigDuration = text.parse().unwrap();
            assert_eq!(duration.to_string().parse(), Ok(duration));
        }
        for bad in ["0s", "0", "-1s", "31d", "soon", "99999999999999999999999h"] {
            assert!(bad.parse::<ConfigDuration>().is_err(), "{bad}");
        }
    }

    #[test]
    fn any_timestamp_prints_and_parses_back() {
        for millis in [0, 1_800_000_000_123, u64::MAX] {
            let moment = Timestamp::from_unix_millis(millis);
            assert_eq!(moment.to_string().parse(), Ok(moment));
        }
    }
}
