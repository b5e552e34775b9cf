//! Hosts, ports and server URLs.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    num::NonZeroU16,
    str::FromStr,
    sync::Arc,
};

use crate::{InvalidValue, Scheme, deserialize_from_str, parse_integer, quoted, serialize_as_text};

/// An IP address or a lower-case DNS name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Ip(IpAddr),
    Name(Arc<str>),
}

impl FromStr for Host {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let ip = match bracketed {
            Some(inner) => inner.parse::<Ipv6Addr>().map(IpAddr::V6),
            None => text.parse::<IpAddr>(),
        };
        match ip {
            Ok(ip) => Ok(Self::Ip(ip.to_canonical())),
            Err(_) if is_dns_name(text) => Ok(Self::Name(text.to_ascii_lowercase().into())),
            Err(_) => Err(InvalidValue::new(format!(
                "{} is neither an IP address nor a host name; write one like 10.0.0.5 or web-1",
                quoted(text)
            ))),
        }
    }
}

fn is_dns_name(text: &str) -> bool {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    };
    // Resolvers read `127.1` and `0x7f000001` as addresses, which would hide where a URL points.
    let last = name.rsplit('.').next().unwrap_or(name).to_ascii_lowercase();
    let is_number = match last.strip_prefix("0x") {
        Some(digits) => digits.bytes().all(|b| b.is_ascii_hexdigit()),
        None => last.bytes().all(|b| b.is_ascii_digit()),
    };
    name.len() <= 253 && name.split('.').all(is_label) && !is_number
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]"),
            Self::Ip(ip) => ip.fmt(f),
            Self::Name(name) => f.write_str(name),
        }
    }
}

/// A port number from 1 to 65535.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port(NonZeroU16);

impl Port {
    const HTTP: Self = Self(NonZeroU16::new(80).expect("80 is not 0"));
    const HTTPS: Self = Self(NonZeroU16::new(443).expect("443 is not 0"));

    pub const fn get(self) -> u16 {
        self.0.get()
    }
}

impl FromStr for Port {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        parse_integer(text).map(Self).ok_or_else(|| {
            InvalidValue::new(format!("{} is not a port; use 1 to 65535", quoted(text)))
        })
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

deserialize_from_str!(Port, deserialize_any, "a port", NonZeroU16);

/// A server's address. Every accepted spelling is normalised to `scheme://host:port`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerUrl {
    host: Host,
    port: Port,
    scheme: Scheme,
}

impl ServerUrl {
    pub fn new(host: Host, port: Port) -> Self {
        Self { host, port, scheme: Scheme::Http }
    }

    #[must_use]
    pub fn with_scheme(self, scheme: Scheme) -> Self {
        Self { scheme, ..self }
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The URL for display, which leaves out the scheme if that is `http`.
    pub fn short_form(&self) -> String {
        if self.scheme == Scheme::Http { self.authority() } else { self.to_string() }
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    pub fn port(&self) -> u16 {
        self.port.get()
    }

    /// `host:port`, as in a `Host` header.
    pub fn authority(&self) -> String {
        format!("{}:{}", self.host, self.port())
    }

    /// The socket address, unless the host is a name.
    pub fn socket_addr(&self) -> Option<SocketAddr> {
        match self.host {
            Host::Ip(ip) => Some(SocketAddr::new(ip, self.port())),
            Host::Name(_) => None,
        }
    }

    /// Replaces an unspecified host (`0.0.0.0` or `[::]`) with `machine`. Servers often report the
    /// wildcard address that they bound, and clients cannot connect to that address.
    #[must_use]
    pub fn replace_unspecified_host(self, machine: IpAddr) -> Self {
        match self.host {
            Host::Ip(ip) if ip.is_unspecified() => Self { host: Host::Ip(machine), ..self },
            _ => self,
        }
    }
}

/// Splits a full or partial URL, such as `web-1:3001`. A missing scheme or port is `None`.
pub fn split_url(text: &str) -> Result<(Option<Scheme>, Host, Option<Port>), InvalidValue> {
    let reject = |problem: &str| Err(InvalidValue::new(format!("{} {problem}", quoted(text))));
    if text.contains('@') {
        // The message does not quote the URL, because the URL may hold a password.
        return Err(InvalidValue::new("the URL holds a user name; give only its host and port"));
    }
    if text.trim().starts_with("unix:/") {
        return reject("is a Unix socket; have the server listen on a port of 127.0.0.1");
    }
    let (scheme, rest) = match text.trim().split_once("://") {
        None => (None, text.trim()),
        Some((scheme, rest)) => (Some(scheme.parse()?), rest),
    };
    let authority = rest.trim_end_matches('/');
    if authority.contains(['/', '?', '#']) {
        return reject("has a path; give only host and port (a probe's path goes in `health`)");
    }
    if authority.trim_start_matches(':').bytes().all(|b| b.is_ascii_digit())
        && authority.parse::<Ipv6Addr>().is_err()
    {
        return reject("has no host; write it like 127.0.0.1:3001");
    }
    match authority.rsplit_once(':') {
        Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
            Ok((scheme, host.parse()?, Some(port.parse()?)))
        }
        _ => Ok((scheme, authority.parse()?, None)),
    }
}

impl FromStr for ServerUrl {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match split_url(text)? {
            // In `::1:3001`, the port cannot be told apart from the last group of the address.
            (_, Host::Ip(IpAddr::V6(_)), None) if !text.contains('[') => Err(InvalidValue::new(
                format!("{} needs brackets; write it like [::1]:3001", quoted(text)),
            )),
            (scheme, host, Some(port)) => {
                Ok(Self { host, port, scheme: scheme.unwrap_or_default() })
            }
            (None | Some(Scheme::Http), host, None) => Ok(Self::new(host, Port::HTTP)),
            (Some(scheme @ Scheme::Https), host, None) => {
                Ok(Self { host, port: Port::HTTPS, scheme })
            }
            (Some(scheme), host, None) => Err(InvalidValue::new(format!(
                "{} has no port; write it like {scheme}://{host}:5432",
                quoted(text)
            ))),
        }
    }
}

impl fmt::Display for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}:{}", self.scheme, self.host, self.port())
    }
}

deserialize_from_str!(ServerUrl, deserialize_str, "a URL such as http://127.0.0.1:3001");
deserialize_from_str!(Host, deserialize_str, "a host name");
serialize_as_text!(ServerUrl, Host);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_an_address_is_the_same_server() {
        for (written, canonical) in [
            ("127.0.0.1:3001", "http://127.0.0.1:3001"),
            (" HTTP://127.0.0.1:3001/ ", "http://127.0.0.1:3001"),
            ("http://[::ffff:127.0.0.1]:3001", "http://127.0.0.1:3001"),
            ("Web_1.Internal", "http://web_1.internal:80"),
            ("[0:0::1]:81", "http://[::1]:81"),
            ("http://[::1]", "http://[::1]:80"),
            ("HTTPS://a/", "https://a:443"),
            ("udp://[::1]:53", "udp://[::1]:53"),
        ] {
            assert_eq!(written.parse::<ServerUrl>().unwrap().to_string(), canonical);
        }
    }

    #[test]
    fn an_error_says_what_is_wrong() {
        for (written, hint) in [
            ("ftp://a:21", "http://"),
            ("redis://a:6379", "tcp://"),
            ("tcp://a", "has no port"),
            ("a:0", "1 to 65535"),
            ("a:70000", "1 to 65535"),
            ("a:80/health", "has a path"),
            ("unix:/run/a.sock", "Unix socket"),
            ("3001", "has no host"),
            (":3001", "has no host"),
            ("", "has no host"),
            ("::1:3001", "brackets"),
            ("127.1:80", "neither"),
            ("0x7f000001:80", "neither"),
            ("a b:80", "neither"),
        ] {
            let error = written.parse::<ServerUrl>().unwrap_err().to_string();
            assert!(error.contains(hint), "{written}: {error}");
        }
    }

    #[test]
    fn a_password_is_not_repeated() {
        for url in ["http://ann:hunter2@a:80", "https://ann:hunter2@a:80"] {
            assert!(!url.parse::<ServerUrl>().unwrap_err().to_string().contains("hunter2"));
        }
    }
}
