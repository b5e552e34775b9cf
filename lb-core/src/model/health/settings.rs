//! A `health` section as written on a pool or a server: every key is optional.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{JsonFields, ProbeHeaders, ProbeHost, ProbeMethod, ProbePath, Statuses};
use crate::model::{ConfigDuration, Count, InvalidValue, deserialize_from_str, quoted};

/// The longest name whose length fits in one byte of a protobuf message.
const MAX_SERVICE_BYTES: usize = 127;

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

/// Health check settings. [`Self::options`] has those without a field here.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HealthSettings {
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
        *self = Self { headers: None, ..self.clone() }.with_options(self.options().clone());
        self.path = self.path.as_ref().and_then(|path| path.without_query().parse().ok());
    }

    /// The kind of probe that `type` names. Without `type`, any HTTP key implies an HTTP probe.
    pub(crate) fn implied_kind(&self) -> Option<ProbeKind> {
        self.kind.or_else(|| self.describes_http().then_some(ProbeKind::Http))
    }

    /// Whether these keys ask for a gRPC probe or for another kind. `None` if they fit either.
    pub(super) fn wants_grpc(&self) -> Option<bool> {
        let options = self.options();
        if self.kind.is_some() || self.describes_plain_http() {
            return Some(false);
        }
        (options.is_grpc || options.service.is_some()).then_some(true)
    }

    fn describes_http(&self) -> bool {
        self.describes_plain_http()
            || self.host.is_some()
            || self.written_headers().is_some()
            || self.wants_grpc() == Some(true)
    }

    /// Whether a key is set that a gRPC probe has no use for.
    fn describes_plain_http(&self) -> bool {
        self.path.is_some() || self.method.is_some() || self.statuses.is_some() || self.reads_body()
    }

    fn reads_body(&self) -> bool {
        self.body_contains.is_some() || self.json.is_some()
    }

    /// Describes keys that contradict each other, so that one would be ignored or the probe would
    /// never pass.
    pub(super) fn contradiction(&self) -> Option<&'static str> {
        let is_head = self.method.as_ref().is_some_and(|method| method.get() == "HEAD");
        let backoff = self.backoff.clone().unwrap_or_default();
        let (is_grpc, service) = (self.options().is_grpc, self.options().service.as_ref());
        if (is_grpc || service.is_some()) && self.describes_plain_http() {
            Some(
                "a grpc probe calls grpc.health.v1; remove `path`, `method`, `statuses`, `body_contains` and `json`",
            )
        } else if service.is_some() && self.kind.is_some_and(|kind| kind != ProbeKind::Off) {
            Some("`service` is only for `type: grpc`; remove it, or change the type")
        } else if service.is_some_and(|name| name.len() > MAX_SERVICE_BYTES) {
            Some("`service` is too long; keep it within 127 bytes")
        } else if matches!(self.kind, Some(ProbeKind::Tcp | ProbeKind::Udp))
            && self.describes_http()
        {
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
