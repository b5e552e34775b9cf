//! How a `health` section is written in the file, the API and the database.

use std::str::FromStr;

use serde::{Deserialize, Serialize, Serializer};

use super::{
    BackoffSettings, HealthSettings, JsonFields, ProbeHeaders, ProbeHost, ProbeKind, ProbeMethod,
    ProbeOptions, ProbePath, Statuses, options::port_as_number,
};
use crate::model::{
    ConfigDuration, Count, InvalidValue, Port, deserialize_from_str, quoted,
    shorthand::{Shorthand, deserialize_shorthand},
};

/// The value of `type`.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum ProbeType {
    Grpc,
    #[serde(untagged)]
    Other(ProbeKind),
}

impl FromStr for ProbeType {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if text.trim().eq_ignore_ascii_case("grpc") {
            return Ok(Self::Grpc);
        }
        text.parse().map(Self::Other).map_err(|_| {
            InvalidValue::new(format!(
                "{} is not a kind of probe; use grpc, http, tcp, udp or off (a path starts with /)",
                quoted(text)
            ))
        })
    }
}

deserialize_from_str!(ProbeType, deserialize_any, "grpc, http, tcp, udp or off");

/// Health check settings. The short form is one word: `off`, `tcp`, `grpc`, or a path.
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(transform = lb_input::schema::allow_shorthand))]
#[serde(deny_unknown_fields)]
pub(crate) struct HealthKeys {
    #[serde(rename = "type")]
    kind: Option<ProbeType>,
    path: Option<ProbePath>,
    method: Option<ProbeMethod>,
    host: Option<ProbeHost>,
    headers: Option<ProbeHeaders>,
    statuses: Option<Statuses>,
    body_contains: Option<String>,
    json: Option<JsonFields>,
    interval: Option<ConfigDuration>,
    timeout: Option<ConfigDuration>,
    healthy_after: Option<Count>,
    unhealthy_after: Option<Count>,
    backoff: Option<BackoffSettings>,
    evict_after: Option<Count>,
    // The keys from here on are left out when they are not set, because earlier releases reject them.
    /// The service that a gRPC probe asks about.
    #[serde(skip_serializing_if = "Option::is_none")]
    service: Option<String>,
    /// The port to probe, if it is not the server's own.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "port_as_number")]
    port: Option<Port>,
    /// For this long, the failures of a server that has not passed yet do not count.
    #[serde(skip_serializing_if = "Option::is_none")]
    start_period: Option<ConfigDuration>,
}

impl From<&HealthSettings> for HealthKeys {
    fn from(settings: &HealthSettings) -> Self {
        let ProbeOptions { is_grpc, service, port, start_period } = settings.options().clone();
        let settings = settings.clone().with_options(ProbeOptions::default());
        Self {
            kind: settings.kind.map(ProbeType::Other).or(is_grpc.then_some(ProbeType::Grpc)),
            path: settings.path,
            method: settings.method,
            host: settings.host,
            headers: settings.headers,
            statuses: settings.statuses,
            body_contains: settings.body_contains,
            json: settings.json,
            interval: settings.interval,
            timeout: settings.timeout,
            healthy_after: settings.healthy_after,
            unhealthy_after: settings.unhealthy_after,
            backoff: settings.backoff,
            evict_after: settings.evict_after,
            service,
            port,
            start_period,
        }
    }
}

impl From<HealthKeys> for HealthSettings {
    fn from(keys: HealthKeys) -> Self {
        let (kind, is_grpc) = match keys.kind {
            Some(ProbeType::Other(kind)) => (Some(kind), false),
            Some(ProbeType::Grpc) => (None, true),
            None => (None, false),
        };
        let settings = Self {
            kind,
            path: keys.path,
            method: keys.method,
            host: keys.host,
            headers: keys.headers,
            statuses: keys.statuses,
            body_contains: keys.body_contains,
            json: keys.json,
            interval: keys.interval,
            timeout: keys.timeout,
            healthy_after: keys.healthy_after,
            unhealthy_after: keys.unhealthy_after,
            backoff: keys.backoff,
            evict_after: keys.evict_after,
        };
        let HealthKeys { service, port, start_period, .. } = keys;
        settings.with_options(ProbeOptions { is_grpc, service, port, start_period })
    }
}

impl Shorthand for HealthSettings {
    const EXPECTED: &'static str = "off, tcp, a path, or a section of health settings";
    type Long = HealthKeys;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        if word.trim().starts_with('/') {
            return Ok(Self { path: Some(word.parse()?), ..Self::default() });
        }
        Ok(HealthKeys { kind: Some(word.parse()?), ..HealthKeys::default() }.into())
    }

    fn from_long(keys: HealthKeys) -> Result<Self, InvalidValue> {
        let settings = Self::from(keys);
        settings.contradiction().map_or(Ok(settings), |problem| Err(InvalidValue::new(problem)))
    }
}

deserialize_shorthand!(HealthSettings);

impl Serialize for HealthSettings {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        HealthKeys::from(self).serialize(output)
    }
}

#[cfg(feature = "schema")]
impl schemars::JsonSchema for HealthSettings {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Health".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        HealthKeys::json_schema(generator)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json, to_value};

    use super::*;
    use crate::model::ServerSpec;

    #[test]
    fn every_key_survives_being_stored() {
        let http = json!({
            "type": "http", "path": "ready?full=1", "method": "post", "host": "shop.test",
            "headers": {"X-Key": "k"}, "statuses": [200, "3xx"], "body_contains": "ok",
            "json": {"up": true}, "interval": "1.5s", "timeout": "200ms", "healthy_after": "3",
            "unhealthy_after": 4, "backoff": {"initial": "1s", "max": "1m"}, "evict_after": 5,
            "port": "8008", "start_period": "2m",
        });
        for written in [http, json!({"type": "gRPC", "service": "shop.Cart"}), json!("grpc")] {
            let health: HealthSettings = from_value(written).unwrap();
            assert_eq!(from_value::<HealthSettings>(to_value(&health).unwrap()).unwrap(), health);
            let spec = ServerSpec { health, ..ServerSpec::new("a".parse().unwrap()) };
            assert_eq!(from_value::<ServerSpec>(to_value(&spec).unwrap()).unwrap(), spec);
        }
    }

    #[test]
    fn a_stored_server_has_no_health_key_that_an_earlier_release_rejects() {
        let stored = |health| {
            let health = from_value(health).unwrap();
            to_value(ServerSpec { health, ..ServerSpec::new("a".parse().unwrap()) }).unwrap()
        };
        let (plain, newer) = (stored(json!({})), stored(json!({"type": "grpc", "port": 1})));
        assert_eq!(plain["health"].as_object().unwrap().len(), 14);
        assert_eq!((&newer["health"], plain.get("health_options")), (&plain["health"], None));
    }

    #[test]
    fn hiding_secrets_keeps_the_other_keys() {
        let mut health: HealthSettings =
            from_value(json!({"headers": {"token": "secret"}, "port": 8008})).unwrap();
        health.hide_secrets();
        let shown = to_value(health).unwrap();
        assert_eq!((&shown["headers"], &shown["port"]), (&json!(null), &json!(8008)));
    }

    #[test]
    fn settings_that_could_never_work_are_refused() {
        for (written, advice) in [
            (json!({"type": "tcp", "path": "/"}), "sends no request"),
            (json!({"type": "grpc", "path": "/"}), "grpc.health.v1"),
            (json!({"type": "tcp", "service": "a"}), "only for `type: grpc`"),
            (json!({"service": "a", "path": "/"}), "grpc.health.v1"),
            (json!({"service": "a".repeat(128)}), "too long"),
            (json!({"port": 0}), "1 to 65535"),
            (json!({"method": "HEAD", "body_contains": "ok"}), "no body"),
            (json!({"backoff": {"initial": "9s", "max": "1s"}}), "swap"),
            (json!({"headers": {"x": "a\r\nb: c"}}), "line break"),
            (json!({"path": "http://a/health"}), "not a path"),
            (json!({"evict_after": 0}), "from 1"),
            (json!("sometimes"), "grpc, http, tcp, udp or off"),
        ] {
            let error = from_value::<HealthSettings>(written).unwrap_err().to_string();
            assert!(error.contains(advice), "{error}");
        }
    }
}
