//! How a stub answers.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::Error;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Behaviour {
    pub status: Status,
    /// Replaces the usual body, which names the stub.
    pub body: Option<Body>,
    pub delay: Delay,
    /// The answer to probes, which the other fields do not touch.
    pub health: Health,
}

/// A change to a [`Behaviour`]. What is `None` stays.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Change {
    /// Goes back to the default behaviour before the other fields apply.
    pub normal: bool,
    pub status: Option<Status>,
    pub body: Option<Body>,
    pub delay: Option<Delay>,
    pub health: Option<Health>,
}

impl Change {
    pub(crate) fn applied_to(self, old: &Behaviour) -> Behaviour {
        let old = if self.normal { Behaviour::default() } else { old.clone() };
        Behaviour {
            status: self.status.unwrap_or(old.status),
            body: self.body.or(old.body),
            delay: self.delay.unwrap_or(old.delay),
            health: self.health.unwrap_or(old.health),
        }
    }
}

impl fmt::Display for Behaviour {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "status {}, delay {}, health {}", self.status, self.delay, self.health)?;
        self.body.as_ref().map_or(Ok(()), |body| write!(f, ", a body of {} bytes", body.0.len()))
    }
}

/// A final HTTP status, from 200 to 599.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
                "a delay needs a unit, like 200ms or 2s, and is at most 10m".to_owned(),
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Written", rename_all = "snake_case")]
pub enum Health {
    /// Probes get 200.
    #[default]
    Pass,
    /// Probes get 503.
    Fail,
}

impl FromStr for Health {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().to_ascii_lowercase().as_str() {
            "pass" => Ok(Self::Pass),
            "fail" => Ok(Self::Fail),
            _ => Err(Error::Invalid("health is `pass` or `fail`".to_owned())),
        }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if *self == Self::Pass { "pass" } else { "fail" })
    }
}

/// A JSON value on its way to the same parser that the command line uses.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected text or a number")]
enum Written {
    Text(String),
    Number(serde_json::Number),
}

macro_rules! parse_written {
    ($($type:ty),+) => {$(
        impl TryFrom<Written> for $type {
            type Error = Error;

            fn try_from(written: Written) -> Result<Self, Error> {
                match written {
                    Written::Text(text) => text.parse(),
                    Written::Number(number) => number.to_string().parse(),
                }
            }
        }
    )+};
}

parse_written!(Status, Body, Delay, Health);
