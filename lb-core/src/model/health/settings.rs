//! A `health` section as written on a pool or a server: every key is optional.

use std::str::FromStr;

use serde::{Deserialize, Serialize, Serializer};

use super::{JsonFields, ProbeHeaders, ProbeHost, ProbeMethod, ProbePath, Statuses};
use crate::model::{
    ConfigDuration, Count, InvalidValue, deserialize_from_str, quoted,
    shorthand::{Shorthand, deserialize_shorthand},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ProbeKind {
    Http,
    /// Passes when a connection is accepted.
    Tcp,
    /// Passes unless an empty datagram is refused.
    Udp,
    Off,
}

impl FromStr for ProbeKind {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "http" | "on" | "true" | "yes" => Ok(Self::Http),
            "tcp" => Ok(Self::Tcp),
            "udp" => Ok(Self::Udp),
            "off" | "none" | "false" | "no" => Ok(Self::Off),
            _ => Err(InvalidValue::new(format!(
                "{} is not a kind of probe; use http, tcp, udp or off (a path starts with /)",
                quoted(text)
            ))),
        }
    }
}

deserialize_from_str!(ProbeKind, deserialize_any, "http, tcp, udp or off");

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "`initial` and `max`")]
pub struct BackoffSettings {
    pub initial: Option<ConfigDuration>,
    pub max: Option<ConfigDuration>,
}

/// Health check settings. The short form is one word: `off`, `tcp`, or a path.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(rename = "Health", transform = lb_input::schema::allow_shorthand))]
#[serde(remote = "Self", deny_unknown_fields)]
pub struct HealthSettings {
    #[serde(rename = "type")]
    pub kind: Option<ProbeKind>,
    pub path: Option<ProbePath>,
    pub method: Option<ProbeMethod>,
    pub host: Option<ProbeHost>,
    pub headers: Option<ProbeHeaders>,
    pub statuses: Option<Statuses>,
    pub body_contains: Option<String>,
    pub json: Option<JsonFields>,
    pub interval: Option<ConfigDuration>,
    pub timeout: Option<ConfigDuration>,
    pub healthy_after: Option<Count>,
    pub unhealthy_after: Option<Count>,
    pub backoff: Option<BackoffSettings>,
    pub evict_after: Option<Count>,
}

impl HealthSettings {
    /// Drops the headers and the path's query, either of which may hold a token.
    pub fn hide_secrets(&mut self) {
        self.headers = None;
        self.path = self.path.as_ref().and_then(|path| path.without_query().parse().ok());
    }

    /// The kind of probe that `type` names. Without `type`, any HTTP key implies an HTTP probe.
    pub(crate) fn implied_kind(&self) -> Option<ProbeKind> {
        self.kind.or_else(|| self.describes_http().then_some(ProbeKind::Http))
    }

    fn describes_http(&self) -> bool {
        self.path.is_some()
            || self.method.is_some()
            || self.host.is_some()
            || self.headers.is_some()
            || self.statuses.is_some()
            || self.reads_body()
    }

    fn reads_body(&self) -> bool {
        self.body_contains.is_some() || self.json.is_some()
    }

    /// Describes keys that contradict each other, so that one would be ignored or the probe would
    /// never pass.
    fn contradiction(&self) -> Option<&'static str> {
        let is_head = self.method.as_ref().is_some_and(|method| method.get() == "HEAD");
        let backoff = self.backoff.clone().unwrap_or_default();
        if matches!(self.kind, Some(ProbeKind::Tcp | ProbeKind::Udp)) && self.describes_http() {
            Some(
                "a tcp probe sends no request, nor a udp one; remove `type` or the HTTP keys beside it",
            )
        } else if is_head && self.reads_body() {
            Some("a reply to HEAD has no body to match; use `method: GET`")
        } else if self.body_contains.as_ref().is_some_and(|text| text.len() > 1024) {
            Some("`body_contains` is too long; keep it within 1 KiB")
        } else if backoff.initial.zip(backoff.max).is_some_and(|(initial, max)| initial > max) {
            Some("`backoff.initial` is longer than `backoff.max`; swap them")
        } else {
            None
        }
    }
}

/// Calls the derived deserialiser, which `remote = "Self"` turns into an inherent function.
#[derive(Deserialize)]
#[serde(transparent)]
pub(crate) struct LongForm(#[serde(with = "HealthSettings")] HealthSettings);

impl Shorthand for HealthSettings {
    const EXPECTED: &'static str = "off, tcp, a path, or a section of health settings";
    type Long = LongForm;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        if word.trim().starts_with('/') {
            return Ok(Self { path: Some(word.parse()?), ..Self::default() });
        }
        Ok(Self { kind: Some(word.parse()?), ..Self::default() })
    }

    fn from_long(LongForm(settings): LongForm) -> Result<Self, InvalidValue> {
        settings.contradiction().map_or(Ok(settings), |problem| Err(InvalidValue::new(problem)))
    }
}

deserialize_shorthand!(HealthSettings);

impl Serialize for HealthSettings {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, output)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json, to_value};

    use super::*;

    #[test]
    fn every_key_survives_being_stored() {
        let settings: HealthSettings = from_value(json!({
            "type": "http", "path": "ready?full=1", "method": "post", "host": "shop.test",
            "headers": {"X-Key": "k"}, "statuses": [200, "3xx"], "body_contains": "ok",
            "json": {"up": true}, "interval": "1.5s", "timeout": "200ms", "healthy_after": "3",
            "unhealthy_after": 4, "backoff": {"initial": "1s", "max": "1m"}, "evict_after": 5,
        }))
        .unwrap();
        assert_eq!(from_value::<HealthSettings>(to_value(&settings).unwrap()).unwrap(), settings);
    }

    #[test]
    fn settings_that_could_never_work_are_refused() {
        for (written, advice) in [
            (json!({"type": "tcp", "path": "/"}), "sends no request"),
            (json!({"method": "HEAD", "body_contains": "ok"}), "no body"),
            (json!({"backoff": {"initial": "9s", "max": "1s"}}), "swap"),
            (json!({"headers": {"x": "a\r\nb: c"}}), "line break"),
            (json!({"path": "http://a/health"}), "not a path"),
            (json!({"evict_after": 0}), "from 1"),
            (json!("sometimes"), "http, tcp, udp or off"),
        ] {
            let error = from_value::<HealthSettings>(written).unwrap_err().to_string();
            assert!(error.contains(advice), "{error}");
        }
    }
}
