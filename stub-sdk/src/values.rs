//! The values of a stub's behaviour. Each has one parser, for flags, JSON and YAML alike.

use std::{fmt, str::FromStr, time::Duration};

use lb_input::{
    deserialize_from_str, keyword_enum, parse_duration, parse_integer, quoted, serialize_as_text,
};
use serde::Serialize;

use crate::{Error, InvalidValue};

/// A final HTTP status, from 200 to 599.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Status(u16);

impl Status {
    pub const fn get(self) -> u16 {
        self.0
    }
}

impl Default for Status {
    fn default() -> Self {
        Self(200)
    }
}

impl FromStr for Status {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match parse_integer(text) {
            Some(status @ 200..=599) => Ok(Self(status)),
            _ => Err(Error::invalid(format!("{} is not a status; use 200 to 599", quoted(text)))),
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Up to 32 KiB of text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Body(String);

impl Body {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Body {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.len() > 32 * 1024 {
            return Err(Error::Invalid("a body is at most 32 KiB".to_owned()));
        }
        Ok(Self(text.to_owned()))
    }
}

/// A wait of up to ten minutes, written with its unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delay(Duration);

impl Delay {
    pub const fn get(self) -> Duration {
        self.0
    }
}

impl FromStr for Delay {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let range = Duration::ZERO..=Duration::from_secs(600);
        parse_duration(text, range, "up to 10m").map(Self).map_err(Error::invalid)
    }
}

impl fmt::Display for Delay {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// From 0% to 100%, in steps of 0.01%. From 1% up, the `%` sign may be left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Percent(u16);

impl Percent {
    /// From 0 to 1.
    pub fn fraction(self) -> f64 {
        f64::from(self.0) / 10_000.0
    }
}

impl FromStr for Percent {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().trim_end_matches('%').trim().parse::<f64>() {
            // Other settings read a bare number below 1 as a fraction, so it is ambiguous here.
            Ok(number @ 0.0001..1.0) if !text.contains('%') => Err(Error::invalid(format!(
                "{} could be read in two ways; write {number}% or {}%",
                quoted(text),
                (number * 1e4).round() / 100.0
            ))),
            Ok(percent @ (0.0 | 0.01..=100.0)) => Ok(Self((percent * 100.0).round() as u16)),
            _ => Err(Error::invalid(format!(
                "{} is not a percentage; use 0, or 0.01% to 100%",
                quoted(text)
            ))),
        }
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}%", f64::from(self.0) / 100.0)
    }
}

deserialize_from_str!(Status, deserialize_any, "a status from 200 to 599", u16);
deserialize_from_str!(Body, deserialize_any, "text of up to 32 KiB");
deserialize_from_str!(Delay, deserialize_any, "a length of time such as 200ms");
deserialize_from_str!(Percent, deserialize_any, "a percentage such as 10%", f64);
serialize_as_text!(Delay, Percent);

keyword_enum!(
    /// The answer to probes.
    Health, "pass, fail or hang", {
        /// 200.
        #[default]
        Pass = "pass",
        /// 503.
        Fail = "fail",
        /// No answer at all.
        Hang = "hang",
    },
    error = InvalidValue
);

keyword_enum!(
    /// A way to fail that no status can express.
    Fault, "none, hang, reset or cut", {
        #[default]
        None = "none",
        /// Reads the request, and never answers.
        Hang = "hang",
        /// Reads the request, and resets the connection.
        Reset = "reset",
        /// Sends half of the body, and closes the connection.
        Cut = "cut",
    },
    error = InvalidValue
);

keyword_enum!(
    /// How a load's requests are spread over its keys.
    Distribution, "uniform or zipf", {
        #[default]
        Uniform = "uniform",
        /// The nth key comes up in proportion to 1/n, as in most caches.
        Zipf = "zipf",
    },
    error = InvalidValue
);
