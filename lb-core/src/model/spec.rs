//! What a server says about itself when it registers.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{
    ConfigDuration, Count, FieldError, HealthSettings, Host, InvalidValue, Labels, PoolName, Port,
    Quota, Scheme, ServerId, ServerUrl, Switch, Weight, split_url,
};

/// A server as its registration or the config file describes it, before an operator's edits.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerSpec {
    pub url: ServerUrl,
    pub pool: PoolName,
    pub weight: Weight,
    /// A backup gets traffic only while no primary server of the pool can take it.
    pub backup: bool,
    pub max_connections: Option<Count>,
    pub quota: Option<Quota>,
    /// Overrides the pool's health settings, key by key.
    #[serde(flatten, with = "super::health::stored")]
    pub health: HealthSettings,
    /// The registration expires unless it is repeated within this time.
    pub ttl: Option<ConfigDuration>,
    pub labels: Labels,
}

impl ServerSpec {
    /// A server of weight 1 in the default pool.
    pub fn new(url: ServerUrl) -> Self {
        Self {
            url,
            pool: PoolName::default(),
            weight: Weight::default(),
            backup: false,
            max_connections: None,
            quota: None,
            health: HealthSettings::default(),
            ttl: None,
            labels: Labels::default(),
        }
    }
}

/// A request to join a pool.
#[derive(Clone, Debug, PartialEq)]
pub struct Registration {
    /// Without an id, the server is identified by its pool and URL.
    pub id: Option<ServerId>,
    pub spec: ServerSpec,
}

/// The body of `POST /register`.
#[derive(Debug, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "an object such as {\"url\": \"127.0.0.1:3001\"}")]
pub struct RegistrationInput {
    url: Option<String>,
    host: Option<String>,
    port: Option<Port>,
    scheme: Option<Scheme>,
    id: Option<ServerId>,
    pool: Option<PoolName>,
    weight: Option<Weight>,
    backup: Option<Switch>,
    max_connections: Option<Count>,
    quota: Option<Quota>,
    health: Option<HealthSettings>,
    ttl: Option<ConfigDuration>,
    labels: Option<Labels>,
}

impl RegistrationInput {
    /// Combines `url`, `host`, `port` and `scheme` into one address. If no host is given, the
    /// server is at `caller`.
    pub fn resolve(self, caller: IpAddr) -> Result<Registration, FieldError> {
        let caller = caller.to_canonical();
        let url = match (self.url, self.host, self.port) {
            (Some(url), None, port) => url_from_parts(&url, self.scheme, port, "url")?,
            (None, Some(host), port) => url_from_parts(&host, self.scheme, port, "host")?,
            (None, None, Some(port)) => {
                ServerUrl::new(Host::Ip(caller), port).with_scheme(self.scheme.unwrap_or_default())
            }
            (Some(_), Some(_), _) => {
                return Err(InvalidValue::new("give `url` or `host`, not both").in_field("host"));
            }
            (None, None, None) => {
                let advice = r#"missing; say where the server is, like {"url": "127.0.0.1:3001"}"#;
                return Err(InvalidValue::new(advice).in_field("url"));
            }
        };
        let spec = ServerSpec {
            url: url.replace_unspecified_host(caller),
            pool: self.pool.unwrap_or_default(),
            weight: self.weight.unwrap_or_default(),
            backup: self.backup.unwrap_or_default().0,
            max_connections: self.max_connections,
            quota: self.quota,
            health: self.health.unwrap_or_default(),
            ttl: self.ttl,
            labels: self.labels.unwrap_or_default(),
        };
        Ok(Registration { id: self.id, spec })
    }
}

fn url_from_parts(
    address: &str,
    scheme: Option<Scheme>,
    port: Option<Port>,
    field: &str,
) -> Result<ServerUrl, FieldError> {
    let (own_scheme, host, own_port) = split_url(address).map_err(|error| error.in_field(field))?;
    let conflict = |part: &str| {
        InvalidValue::new(format!("differs from the {part} in `{field}`; give it once"))
            .in_field(part)
    };
    let whole = match (own_scheme.zip(scheme), own_port.zip(port)) {
        (Some((own, given)), _) if own != given => return Err(conflict("scheme")),
        (_, Some((own, given))) if own != given => return Err(conflict("port")),
        _ => match (scheme.or(own_scheme).unwrap_or_default(), port) {
            (scheme, Some(port)) => return Ok(ServerUrl::new(host, port).with_scheme(scheme)),
            (_, None) if own_scheme.is_some() || scheme.is_none() => address.to_owned(),
            (scheme, None) => format!("{scheme}://{}", address.trim()),
        },
    };
    whole.parse().map_err(|error: InvalidValue| error.in_field(field))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn resolve(body: serde_json::Value) -> Result<String, String> {
        let input: RegistrationInput = serde_json::from_value(body).unwrap();
        let registration = input.resolve("::ffff:10.0.0.9".parse().unwrap());
        registration.map(|r| r.spec.url.to_string()).map_err(|error| error.field)
    }

    #[test]
    fn an_address_may_come_in_parts() {
        for (body, url) in [
            (json!({"host": "web", "port": "3001"}), "http://web:3001"),
            (json!({"host": "http://web", "port": 3001}), "http://web:3001"),
            (json!({"host": "web:3001"}), "http://web:3001"),
            (json!({"host": "::1", "port": 3001}), "http://[::1]:3001"),
            (json!({"host": "tcp://db", "port": 5432}), "tcp://db:5432"),
            (json!({"host": "web", "scheme": "https"}), "https://web:443"),
            (json!({"port": 53, "scheme": "UDP"}), "udp://10.0.0.9:53"),
            (json!({"port": 3001}), "http://10.0.0.9:3001"),
            (json!({"url": "0.0.0.0:3001"}), "http://10.0.0.9:3001"),
        ] {
            assert_eq!(resolve(body).as_deref(), Ok(url));
        }
    }

    #[test]
    fn a_missing_or_contradictory_address_names_its_field() {
        assert_eq!(resolve(json!({})), Err("url".into()));
        assert_eq!(resolve(json!({"url": "a:1", "host": "b"})), Err("host".into()));
        assert_eq!(resolve(json!({"url": "a:1", "port": 2})), Err("port".into()));
        assert_eq!(resolve(json!({"url": "tcp://a:1", "scheme": "udp"})), Err("scheme".into()));
    }
}
