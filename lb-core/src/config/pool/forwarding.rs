//! How a pool's requests are sent to its servers.

use std::{fmt, ops::Deref, str::FromStr};

use http::HeaderValue;

use super::{Breaker, PoolSettings, Queue, Retry, SlowStart, Sticky};
use crate::{
    config::{Protocol, Timeouts, keyword_enum},
    model::{
        InvalidValue, PoolName, ProbeHost, WhenExhausted, deserialize_from_str, serialize_as_text,
    },
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Forwarding {
    pub protocol: Protocol,
    pub host_header: HostHeader,
    /// Whether responses name their server in `X-Backend-Server`.
    pub backend_header: bool,
    pub timeouts: Timeouts,
    pub retry: Retry,
    pub breaker: Breaker,
    pub queue: Queue,
    pub slow_start: SlowStart,
    pub when_exhausted: WhenExhausted,
    pub sticky: Option<Sticky>,
    pub send_proxy: ProxyProtocol,
}

/// The open successor of [`Forwarding`], whose fields it also gives access to.
#[derive(Clone, Debug, PartialEq)]
pub struct ForwardingPolicy {
    pub(super) released: Forwarding,
    pub adds_via: bool,
    /// Whether a request that outlasts `timeouts.response` may go to another server.
    pub retries_on_timeout: bool,
}

impl Default for ForwardingPolicy {
    fn default() -> Self {
        PoolSettings::default().forwarding(&PoolName::default())
    }
}

impl Deref for ForwardingPolicy {
    type Target = Forwarding;

    fn deref(&self) -> &Forwarding {
        &self.released
    }
}

keyword_enum!(ProxyProtocol, "v1, v2 or off", {
    #[default] Off = "off" | "false" | "no",
    V1 = "v1" | "1",
    V2 = "v2" | "2",
});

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

impl fmt::Display for HostHeader {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Client => "client",
            Self::Server => "server",
            Self::Fixed(host) => host.to_str().unwrap_or_default(),
        })
    }
}

serialize_as_text!(HostHeader);
deserialize_from_str!(HostHeader, deserialize_str, "client, server or a host name");
