//! How many requests a server may be sent.

use std::{fmt, str::FromStr, time::Duration};

use super::{ConfigDuration, InvalidValue, deserialize_from_str, quoted, serialize_as_text};

/// A number of requests in a length of time, written `1000/1d` or `60/min`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    requests: u32,
    period: ConfigDuration,
}

impl Quota {
    pub const MAX_REQUESTS: u32 = 10_000_000;

    pub const fn requests(self) -> u32 {
        self.requests
    }

    pub const fn period(self) -> Duration {
        self.period.get()
    }
}

impl FromStr for Quota {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let invalid = || {
            InvalidValue::new(format!(
                "{} is not a quota; write 1 to {} requests and a time, like 1000/1d or 60/min",
                quoted(text),
                Self::MAX_REQUESTS
            ))
        };
        let parts = text.split_once('/').or_else(|| text.split_once(" per "));
        let (requests, period) = parts.ok_or_else(invalid)?;
        let requests = requests.trim().parse().ok();
        let requests = requests.filter(|requests| (1..=Self::MAX_REQUESTS).contains(requests));
        let period = match period.trim() {
            unit if unit.starts_with(char::is_alphabetic) => {
                format!("1{unit}").parse().map_err(|_| invalid())?
            }
            period => period.parse()?,
        };
        Ok(Self { requests: requests.ok_or_else(invalid)?, period })
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let period = self.period.to_string().replace("days", "d").replace("day", "d");
        write!(f, "{}/{period}", self.requests)
    }
}

deserialize_from_str!(Quota, deserialize_any, "a quota such as 1000/1d");
serialize_as_text!(Quota);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_parses_in_its_common_spellings() {
        for written in ["1000/1d", "1000/d", " 1000 / 24h ", "1000/day", "1000 per day"] {
            assert_eq!(written.parse::<Quota>().unwrap().to_string(), "1000/1d");
        }
        for bad in ["1000", "0/1d", "-1/1d", "1e9/1d", "5/", "5/10", "5/moon", "5/31d"] {
            assert!(bad.parse::<Quota>().is_err(), "{bad}");
        }
    }
}
