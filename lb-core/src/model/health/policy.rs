//! The health policy in force for a server. The server's settings override its pool's, which
//! override the defaults.

use std::{fmt, time::Duration};

use super::{
    HealthSettings, JsonFields, ProbeHeaders, ProbeKind, ProbeMethod, ProbeOptions, ProbePath,
    Statuses,
};
use crate::model::{ConfigDuration, Count, Scheme, ServerSpec};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HealthPolicy {
    pub kind: ProbeKind,
    /// Used when `kind` is HTTP.
    pub http: HttpProbe,
    pub interval: Duration,
    pub timeout: Duration,
    pub healthy_after: u32,
    pub unhealthy_after: u32,
    pub backoff: Backoff,
    pub evict_after: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpProbe {
    pub method: ProbeMethod,
    pub path: ProbePath,
    pub headers: ProbeHeaders,
    pub statuses: Statuses,
    pub body_contains: Option<String>,
    pub json: Option<JsonFields>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    pub initial: Duration,
    pub max: Duration,
}

impl HealthPolicy {
    /// Like [`Self::resolve`], but if no kind of probe is set, the server's URL scheme decides it.
    pub fn of(server: &ServerSpec, pool: &HealthSettings) -> Self {
        let kind = server.health.implied_kind().or(pool.implied_kind());
        let kind = kind.unwrap_or(match server.url.scheme() {
            Scheme::Http | Scheme::Https => ProbeKind::Http,
            Scheme::Tcp => ProbeKind::Tcp,
            Scheme::Udp => ProbeKind::Udp,
        });
        Self { kind, ..Self::resolve(&server.health, pool) }
    }

    pub fn resolve(server: &HealthSettings, pool: &HealthSettings) -> Self {
        let duration = |key: fn(&HealthSettings) -> Option<ConfigDuration>, seconds: u64| {
            key(server).or(key(pool)).map_or(Duration::from_secs(seconds), ConfigDuration::get)
        };
        let count = |key: fn(&HealthSettings) -> Option<Count>, default: u32| {
            key(server).or(key(pool)).map_or(default, Count::get)
        };
        let initial = duration(|settings| settings.backoff.as_ref()?.initial, 1);
        // If only one of `initial` and `max` is set, the other's default is adjusted so that
        // `initial` never exceeds `max`.
        let max = duration(|settings| settings.backoff.as_ref()?.max, initial.as_secs().max(30));
        Self {
            kind: server.implied_kind().or(pool.implied_kind()).unwrap_or(ProbeKind::Http),
            http: HttpProbe::resolve(server, pool),
            interval: duration(|settings| settings.interval, 2),
            timeout: duration(|settings| settings.timeout, 1),
            healthy_after: count(|settings| settings.healthy_after, 2),
            unhealthy_after: count(|settings| settings.unhealthy_after, 2),
            backoff: Backoff { initial: initial.min(max), max },
            evict_after: count(|settings| settings.evict_after, 6),
        }
    }
}

impl Default for HealthPolicy {
    fn default() -> Self {
        Self::resolve(&HealthSettings::default(), &HealthSettings::default())
    }
}

impl HttpProbe {
    fn resolve(server: &HealthSettings, pool: &HealthSettings) -> Self {
        fn server_or_pool<T: Clone>(server: &Option<T>, pool: &Option<T>) -> Option<T> {
            server.as_ref().or(pool.as_ref()).cloned()
        }
        let path = server_or_pool(&server.path, &pool.path);
        // If no path is configured, the server may have no `/health`, so even a 404 shows that it
        // is alive.
        let default_statuses = Statuses::within(if path.is_some() { 200..=299 } else { 100..=499 });
        let mut headers = ProbeHeaders::default();
        for layer in [pool, server] {
            headers.overlay(layer.headers.as_ref(), layer.host.as_ref());
        }
        let (own, shared) = (server.options(), pool.options());
        let options = ProbeOptions {
            is_grpc: server.wants_grpc().or(pool.wants_grpc()).unwrap_or(false),
            service: server_or_pool(&own.service, &shared.service),
            port: own.port.or(shared.port),
            start_period: own.start_period.or(shared.start_period),
        };
        Self {
            method: server_or_pool(&server.method, &pool.method).unwrap_or_default(),
            path: path.unwrap_or_default(),
            headers: headers.with_options(options),
            statuses: server_or_pool(&server.statuses, &pool.statuses).unwrap_or(default_statuses),
            body_contains: server_or_pool(&server.body_contains, &pool.body_contains),
            json: server_or_pool(&server.json, &pool.json),
        }
    }
}

impl fmt::Display for HealthPolicy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ProbeOptions { is_grpc, service, port, .. } = self.options();
        match (self.kind, service) {
            (ProbeKind::Off, _) => return f.write_str("off"),
            (ProbeKind::Tcp, _) => f.write_str("TCP connect"),
            (ProbeKind::Udp, _) => f.write_str("an empty datagram"),
            (ProbeKind::Http, Some(name)) if *is_grpc => write!(f, "gRPC health check of {name}"),
            (ProbeKind::Http, None) if *is_grpc => f.write_str("gRPC health check"),
            (ProbeKind::Http, _) => {
                write!(f, "{} {}", self.http.method, self.http.path.without_query())
            }
        }?;
        if let Some(port) = port {
            write!(f, " on port {port}")?;
        }
        write!(f, " every {}", humantime::format_duration(self.interval))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn policy(server: Value, pool: Value) -> HealthPolicy {
        HealthPolicy::resolve(&from_value(server).unwrap(), &from_value(pool).unwrap())
    }

    #[test]
    fn a_404_passes_only_where_no_path_was_given() {
        let unnamed = HealthPolicy::default();
        assert_eq!(unnamed.to_string(), "GET /health every 2s");
        assert!(unnamed.http.statuses.contains(404) && !unnamed.http.statuses.contains(500));
        let named = policy(json!({}), json!("/health")).http.statuses;
        assert!(named.contains(204) && !named.contains(404) && !named.contains(302));
    }

    #[test]
    fn a_server_overrides_its_pool_key_by_key() {
        let merged = policy(
            json!({"timeout": "5s", "headers": {"B": "server"}, "host": "own.test"}),
            json!({"timeout": "3s", "interval": "9s", "headers": {"a": "pool", "b": "pool"}}),
        );
        assert_eq!((merged.timeout.as_secs(), merged.interval.as_secs()), (5, 9));
        let headers: Vec<_> = merged.http.headers.iter().collect();
        assert_eq!(headers, [("a", "pool"), ("b", "server"), ("host", "own.test")]);
    }

    #[test]
    fn a_grpc_probe_holds_until_a_server_asks_for_another_kind() {
        let pool = json!({"type": "grpc", "port": 9000});
        for (server, check) in [
            (json!({"headers": {"a": "b"}}), "gRPC health check on port 9000"),
            (json!({"service": "Cart", "port": 1}), "gRPC health check of Cart on port 1"),
            (json!("/up"), "GET /up on port 9000"),
            (json!("tcp"), "TCP connect on port 9000"),
        ] {
            assert_eq!(policy(server, pool.clone()).to_string(), format!("{check} every 2s"));
        }
        assert_eq!(policy(json!({"port": 1}), json!("tcp")).kind, ProbeKind::Tcp);
    }

    #[test]
    fn a_path_on_a_server_asks_for_http_whatever_its_pool_does() {
        assert_eq!(policy(json!("/up"), json!("tcp")).kind, ProbeKind::Http);
        assert_eq!(policy(json!({"interval": "1s"}), json!(false)).kind, ProbeKind::Off);
    }
}
