//! Settings for the listeners other than the main one: HTTPS, and TCP and UDP streams.

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Config, ListenAddr, Route, keyword_enum};
use crate::model::{ConfigDuration, Count, FieldError, InvalidValue, PoolName, ProbeKind, Switch};

pub const MAX_STREAMS: usize = 128;

keyword_enum!(Transport, "tcp or udp", { #[default] Tcp = "tcp", Udp = "udp" });

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[serde(expecting = "a stream such as {protocol: tcp, listen: 5433, pool: replicas}")]
pub struct Stream {
    protocol: Option<Transport>,
    listen: ListenAddr,
    pub pool: PoolName,
    idle_timeout: Option<ConfigDuration>,
    proxy_protocol: Option<Switch>,
    pub max_flows: Option<Count>,
}

impl Stream {
    pub fn transport(&self) -> Transport {
        self.protocol.unwrap_or_default()
    }

    pub fn idle_timeout(&self) -> Duration {
        let default_seconds = if self.transport() == Transport::Tcp { 60 * 60 } else { 30 };
        self.idle_timeout.map_or(Duration::from_secs(default_seconds), ConfigDuration::get)
    }

    /// Whether connections from trusted proxies begin with a PROXY header.
    pub fn expects_header(&self) -> bool {
        self.proxy_protocol == Some(Switch(true))
    }
}

/// The transport and address that a socket is bound to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub transport: Transport,
    pub address: SocketAddr,
}

impl Endpoint {
    /// Whether the system would refuse to bind both.
    pub fn clashes_with(self, other: Self) -> bool {
        let [own, others] = [self, other].map(|it| it.address.ip());
        self.transport == other.transport
            && self.address.port() == other.address.port()
            && self.address.port() != 0
            && (own == others
                || (own.is_ipv4() == others.is_ipv4()
                    && (own.is_unspecified() || others.is_unspecified())))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{}{}",
            self.address,
            if self.transport == Transport::Udp { " (UDP)" } else { "" }
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Service {
    Https,
    Stream(Stream),
}

impl Config {
    /// Lists the HTTPS and stream listeners, each with the config key that sets its address.
    pub fn services(&self) -> impl Iterator<Item = (String, Endpoint, Service)> {
        let endpoint = |transport, at: ListenAddr| Endpoint {
            transport,
            address: at.or_ip(Ipv4Addr::UNSPECIFIED),
        };
        let https = self.tls.iter().map(move |tls| {
            let listen = tls.listen.unwrap_or(ListenAddr::port(8443));
            ("tls.listen".to_owned(), endpoint(Transport::Tcp, listen), Service::Https)
        });
        https.chain(self.streams.iter().enumerate().map(move |(index, stream)| {
            let at = endpoint(stream.transport(), stream.listen);
            (format!("streams[{index}].listen"), at, Service::Stream(stream.clone()))
        }))
    }

    /// Adds each stream's pool, if the config file does not list it. If no HTTP request can reach
    /// the pool, its default probe is TCP or UDP instead of `GET /health`.
    pub(super) fn add_stream_pools(&mut self) {
        for transport in [Transport::Tcp, Transport::Udp] {
            for stream in self.streams.iter().filter(|stream| stream.transport() == transport) {
                let health = &mut self.pools.entry(stream.pool.clone()).or_default().health;
                if health.implied_kind().is_none()
                    && !Route::any_reaches(&self.routes, &stream.pool)
                {
                    health.kind = Some(if transport == Transport::Tcp {
                        ProbeKind::Tcp
                    } else {
                        ProbeKind::Udp
                    });
                }
            }
        }
    }

    pub(super) fn check_streams(&self) -> Result<(), FieldError> {
        let invalid = |field: String, advice: &str| Err(InvalidValue::new(advice).in_field(field));
        if self.streams.len() > MAX_STREAMS {
            return invalid("streams".to_owned(), &format!("too many; keep to {MAX_STREAMS}"));
        }
        for (index, stream) in self.streams.iter().enumerate() {
            let (key, advice) = match stream.transport() {
                Transport::Udp if stream.expects_header() => {
                    ("proxy_protocol", "is accepted only over TCP; remove it")
                }
                Transport::Tcp if stream.max_flows.is_some() => {
                    ("max_flows", "is for UDP; add `protocol: udp`, or remove it")
                }
                _ => continue,
            };
            return invalid(format!("streams[{index}].{key}"), advice);
        }
        let expects_header = self.proxy_protocol
            || self.tls.as_ref().is_some_and(|tls| tls.expects_header())
            || self.streams.iter().any(Stream::expects_header);
        if expects_header && self.trusted_proxies.for_proxy_protocol().next().is_none() {
            let advice = "is believed only from `trusted_proxies`; list the proxies in front there, \
                          or under its `proxy_protocol`";
            return invalid("proxy_protocol".to_owned(), advice);
        }
        Ok(())
    }
}
