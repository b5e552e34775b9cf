//! How a pool's requests are sent to its servers.

use std::str::FromStr;

use http::HeaderValue;

use super::{Breaker, Queue, Retry, SlowStart, Timeouts};
use crate::model::{InvalidValue, ProbeHost, deserialize_from_str, quoted};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Forwarding {
    pub protocol: Protocol,
    pub host_header: HostHeader,
    /// Replies name their server in `X-Backend-Server`.
    pub backend_header: bool,
    pub timeouts: Timeouts,
    pub retry: Retry,
    pub breaker: Breaker,
    pub queue: Queue,
    pub slow_start: SlowStart,
}

/// What a pool's servers speak.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Http1,
    /// Without TLS, by prior knowledge.
    Http2,
}

impl FromStr for Protocol {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "http" | "http1" | "h1" | "http1.1" | "http/1.1" => Ok(Self::Http1),
            "h2" | "h2c" | "http2" | "http/2" | "grpc" => Ok(Self::Http2),
            _ => Err(InvalidValue::new(format!(
                "{} is not a protocol; use http1 or h2",
                quoted(text)
            ))),
        }
    }
}

/// The `Host` that servers see.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum HostHeader {
    #[default]
    Client,
    /// Each server's own address.
    Server,
    Fixed(HeaderValue),
}

impl FromStr for HostHeader {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "client" => Ok(Self::Client),
            "server" => Ok(Self::Server),
            _ => {
                let host = text.parse::<ProbeHost>()?.to_string();
                host.parse().map(Self::Fixed).map_err(|error| InvalidValue::new(error.to_string()))
            }
        }
    }
}

deserialize_from_str!(Protocol, deserialize_str, "http1 or h2");
deserialize_from_str!(HostHeader, deserialize_str, "client, server or a host name");
