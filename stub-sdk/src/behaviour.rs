//! How a stub responds, and changes to that behaviour.

use std::{fmt, str::FromStr, time::Duration};

use lb_input::Switch;
use serde::{Deserialize, Serialize};

use crate::{Body, Delay, Error, Fault, Health, Percent, Status};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Behaviour {
    pub status: Status,
    /// Replaces the default body, which names the stub.
    pub body: Option<Body>,
    pub delay: Delay,
    /// Each reply waits for a random time up to this, on top of `delay`.
    pub jitter: Delay,
    /// The percentage of requests that get 500 in place of `status`.
    pub errors: Percent,
    pub fault: Fault,
    /// The response to health probes. The other fields do not affect probes.
    pub health: Health,
}

/// A change to a [`Behaviour`]. Settings that are not given keep their values.
///
/// ```
/// use std::time::Duration;
/// use stub_sdk::Change;
///
/// let flaky = Change::new().errors(10.0).delay(Duration::from_millis(200));
/// ```
///
/// A value that is out of range is reported when the change is used.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(
    feature = "schema",
    schemars(description = "Settings that are not given keep their values.")
)]
#[serde(default, deny_unknown_fields, expecting = "settings such as {\"status\": 503}")]
#[must_use]
pub struct Change {
    /// Goes back to the default behaviour before the other fields apply.
    #[serde(deserialize_with = "deserialize_bool")]
    pub normal: bool,
    pub status: Option<Status>,
    pub body: Option<Body>,
    pub delay: Option<Delay>,
    pub jitter: Option<Delay>,
    pub errors: Option<Percent>,
    pub fault: Option<Fault>,
    pub health: Option<Health>,
    #[serde(skip)]
    invalid: Option<Error>,
}

impl Change {
    pub fn new() -> Self {
        Self::default()
    }

    /// Undoes every earlier change.
    pub fn normal() -> Self {
        Self { normal: true, ..Self::default() }
    }

    pub fn status(mut self, status: u16) -> Self {
        self.status = self.parse_or_record(status);
        self
    }

    pub fn body(mut self, body: &str) -> Self {
        self.body = self.parse_or_record(body);
        self
    }

    pub fn delay(mut self, delay: Duration) -> Self {
        self.delay = self.parse_or_record(humantime::format_duration(delay));
        self
    }

    pub fn jitter(mut self, jitter: Duration) -> Self {
        self.jitter = self.parse_or_record(humantime::format_duration(jitter));
        self
    }

    /// Sets the percentage of requests, from 0 to 100, that get status 500.
    pub fn errors(mut self, percent: f64) -> Self {
        self.errors = self.parse_or_record(format!("{percent}%"));
        self
    }

    pub fn fault(self, fault: Fault) -> Self {
        Self { fault: Some(fault), ..self }
    }

    pub fn health(self, health: Health) -> Self {
        Self { health: Some(health), ..self }
    }

    fn parse_or_record<T: FromStr<Err = Error>>(&mut self, value: impl ToString) -> Option<T> {
        value.to_string().parse().map_err(|error| self.invalid = Some(error)).ok()
    }

    pub(crate) fn validate(mut self) -> Result<Self, Error> {
        self.invalid.take().map_or(Ok(self), Err)
    }

    pub(crate) fn applied_to(self, old: &Behaviour) -> Behaviour {
        let old = if self.normal { Behaviour::default() } else { old.clone() };
        Behaviour {
            status: self.status.unwrap_or(old.status),
            body: self.body.or(old.body),
            delay: self.delay.unwrap_or(old.delay),
            jitter: self.jitter.unwrap_or(old.jitter),
            errors: self.errors.unwrap_or(old.errors),
            fault: self.fault.unwrap_or(old.fault),
            health: self.health.unwrap_or(old.health),
        }
    }
}

fn deserialize_bool<'de, D: serde::Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    Switch::deserialize(input).map(|switch| switch.0)
}

/// Lists the settings that differ from their defaults, or prints "normal" if none does.
impl fmt::Display for Behaviour {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fn if_changed<T: Default + PartialEq + fmt::Display>(
            name: &str,
            value: &T,
        ) -> Option<String> {
            (*value != T::default()).then(|| format!("{name} {value}"))
        }
        let parts = [
            if_changed("status", &self.status),
            self.body.as_ref().map(|body| format!("a body of {} bytes", body.as_str().len())),
            if_changed("delay", &self.delay),
            if_changed("jitter", &self.jitter),
            if_changed("errors", &self.errors),
            if_changed("fault", &self.fault),
            if_changed("health", &self.health),
        ];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        if parts.is_empty() { f.write_str("normal") } else { f.write_str(&parts.join(", ")) }
    }
}
