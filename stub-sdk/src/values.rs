//! The values of a stub's behaviour. Each has one parser, for flags, JSON and YAML alike.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::Error;

/// A final HTTP status, from 200 to 599.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
#[serde(try_from = "Written")]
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
        match text.trim().parse() {
            Ok(status @ 200..=599) => Ok(Self(status)),
            _ => Err(Error::Invalid("a status is a number from 200 to 599".to_owned())),
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Up to 32 KiB of text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
#[serde(try_from = "Written")]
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
#[serde(try_from = "Written", into = "String")]
pub struct Delay(Duration);

impl Delay {
    pub const fn get(self) -> Duration {
        self.0
    }
}

impl FromStr for Delay {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match humantime::parse_duration(text.trim()) {
            Ok(delay) if delay <= Duration::from_secs(600) => Ok(Self(delay)),
            _ => Err(Error::Invalid(
                "a length of time needs a unit, like 200ms or 2s, and is at most 10m".to_owned(),
            )),
        }
    }
}

impl fmt::Display for Delay {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

impl From<Delay> for String {
    fn from(delay: Delay) -> Self {
        delay.to_string()
    }
}

/// From 0% to 100%, in steps of 0.01%. The sign may be left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
#[serde(try_from = "Written", into = "String")]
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
            Ok(percent @ (0.0 | 0.01..=100.0)) => Ok(Self((percent * 100.0).round() as u16)),
            _ => Err(Error::invalid("a percentage is 0, or from 0.01% to 100%")),
        }
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}%", f64::from(self.0) / 100.0)
    }
}

impl From<Percent> for String {
    fn from(percent: Percent) -> Self {
        percent.to_string()
    }
}

/// An enum that is written as one of a few words. The first is its default.
macro_rules! words {
    ($(#[$about:meta])* $name:ident, $advice:literal, {$($(#[$doc:meta])* $variant:ident = $word:literal),+ $(,)?}) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
        #[cfg_attr(feature = "schema", schemars(extend("enum" = [$($word),+])))]
        #[serde(try_from = "Written", rename_all = "snake_case")]
        pub enum $name {
            #[default]
            $($(#[$doc])* $variant),+
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(Error::invalid($advice)),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $word),+ })
            }
        }
    };
}

words!(
    /// The answer to probes.
    Health, "health is `pass`, `fail` or `hang`", {
        /// 200.
        Pass = "pass",
        /// 503.
        Fail = "fail",
        /// No answer at all.
        Hang = "hang",
    }
);

words!(
    /// A way to fail that no status can express.
    Fault, "a fault is `none`, `hang`, `reset` or `cut`", {
        None = "none",
        /// Reads the request, and never answers.
        Hang = "hang",
        /// Reads the request, and resets the connection.
        Reset = "reset",
        /// Sends half of the body, and closes the connection.
        Cut = "cut",
    }
);

words!(
    /// How a load's requests are spread over its keys.
    Distribution, "a distribution is `uniform` or `zipf`", {
        Uniform = "uniform",
        /// The nth key comes up in proportion to 1/n, as in most caches.
        Zipf = "zipf",
    }
);

/// A JSON or YAML value on its way to the same parser that the command line uses.
#[derive(Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(inline, description = ""))]
#[serde(untagged, expecting = "expected text or a number")]
pub(crate) enum Written {
    Text(String),
    Number(serde_json::Number),
}

impl Written {
    pub fn parse<T: FromStr>(self) -> Result<T, T::Err> {
        match self {
            Self::Text(text) => text.parse(),
            Self::Number(number) => number.to_string().parse(),
        }
    }
}

macro_rules! parse_written {
    ($($type:ty),+) => {$(
        impl TryFrom<Written> for $type {
            type Error = Error;

            fn try_from(written: Written) -> Result<Self, Error> {
                written.parse()
            }
        }
    )+};
}

pub(crate) use parse_written;

parse_written!(Status, Body, Delay, Percent, Health, Fault, Distribution);
