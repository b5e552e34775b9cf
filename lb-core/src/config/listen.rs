//! Where the balancer listens, and with how many threads.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    num::NonZeroUsize,
    str::FromStr,
};

use lb_input::{InvalidValue, deserialize_from_str, parse_integer, quoted};

/// An address to listen on: `127.0.0.1:8080`, `localhost:8080`, `[::]:8080`, `:8080` or `8080`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenAddr {
    ip: Option<IpAddr>,
    port: u16,
}

impl ListenAddr {
    pub const fn port(port: u16) -> Self {
        Self { ip: None, port }
    }

    /// Returns the full address, with `default_ip` if only a port was written.
    pub fn or_ip(self, default_ip: impl Into<IpAddr>) -> SocketAddr {
        SocketAddr::new(self.ip.unwrap_or_else(|| default_ip.into()), self.port)
    }
}

impl FromStr for ListenAddr {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let lower = text.trim().to_ascii_lowercase();
        let bare = lower.strip_prefix("http://").unwrap_or(&lower).trim_end_matches('/');
        let on = |ip: Option<Ipv4Addr>, port: &str| {
            port.parse().ok().map(|port| Self { ip: ip.map(IpAddr::V4), port })
        };
        let parsed = match bare.rsplit_once(':').unwrap_or(("", bare)) {
            ("", port) => on(None, port),
            ("localhost", port) => on(Some(Ipv4Addr::LOCALHOST), port),
            ("*", port) => on(Some(Ipv4Addr::UNSPECIFIED), port),
            _ => bare.parse().ok().map(|a: SocketAddr| Self { ip: Some(a.ip()), port: a.port() }),
        };
        parsed.ok_or_else(|| {
            InvalidValue::new(format!(
                "{} is not an address to listen on; write an IP and a port, like 127.0.0.1:8080",
                quoted(text)
            ))
        })
    }
}

deserialize_from_str!(ListenAddr, deserialize_any, "an address such as 0.0.0.0:8080");

/// A number of proxy threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Workers(NonZeroUsize);

impl Workers {
    const MAX: usize = 1024;

    /// One worker for each CPU that this process may use.
    pub fn available() -> Self {
        Self(std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN))
    }

    pub const fn get(self) -> usize {
        self.0.get()
    }
}

impl FromStr for Workers {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match parse_integer::<NonZeroUsize>(text) {
            Some(count) if count.get() <= Self::MAX => Ok(Self(count)),
            _ if text.trim().eq_ignore_ascii_case("auto") => Ok(Self::available()),
            _ => Err(InvalidValue::new(format!(
                "{} is not a number of workers; use 1 to {}, or auto",
                quoted(text),
                Self::MAX
            ))),
        }
    }
}

deserialize_from_str!(Workers, deserialize_any, "a number of workers");
