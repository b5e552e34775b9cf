//! Trusted proxies: the proxies in front of the balancer that may report the client's address.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de};

use crate::model::{InvalidValue, deserialize_from_str, quoted, serialize_as_text};

/// An address, or a range of them such as `10.0.0.0/8`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(IpNet, Trust);

/// What a network in [`TrustedProxies`] is trusted for. It is kept in the network, because the list
/// is a released struct that cannot gain a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trust {
    Both,
    Headers,
    ProxyProtocol,
}

impl Network {
    pub fn contains(self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }

    /// The network's first and last address.
    pub(super) fn bounds(self) -> [IpAddr; 2] {
        [self.0.network(), self.0.broadcast()]
    }
}

impl FromStr for Network {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let single = || text.trim().parse().map(|ip: IpAddr| ip.to_canonical().into());
        let parsed = text.trim().parse().or_else(|_| single());
        parsed.map(|network| Self(network, Trust::Both)).map_err(|_| {
            InvalidValue::new(format!(
                "{} is not a network; write one like 10.0.0.0/8, or a single address",
                quoted(text)
            ))
        })
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

serialize_as_text!(Network);
deserialize_from_str!(Network, deserialize_str, "a network such as 10.0.0.0/8");

/// A list of networks that are trusted in every way, or `{headers: [...], proxy_protocol: [...]}`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TrustedProxies(pub Vec<Network>);

impl TrustedProxies {
    /// Whether HTTP headers from `address`, such as `X-Forwarded-For`, are believed.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.1 != Trust::ProxyProtocol && network.contains(address))
    }

    /// The networks whose PROXY headers are believed.
    pub(crate) fn for_proxy_protocol(&self) -> impl Iterator<Item = Network> {
        self.0.iter().copied().filter(|network| network.1 != Trust::Headers)
    }

    /// The client behind `peer`, given the entries of `X-Forwarded-For` from the last to the first.
    ///
    /// Each proxy appends the address of its own peer, so an entry can be trusted only if a trusted
    /// proxy appended it. The first address that is not a trusted proxy is the client. Any entries
    /// to the left of it came from the client, and are ignored.
    pub fn client_address<'a>(&self, peer: IpAddr, hops: impl Iterator<Item = &'a [u8]>) -> IpAddr {
        let mut client = peer;
        for hop in hops {
            match parse_hop(hop) {
                Some(address) if self.contains(client) => client = address,
                _ => break,
            }
        }
        client
    }
}

impl<'de> Deserialize<'de> for TrustedProxies {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(ListOrSection)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Section {
    headers: Option<Vec<Network>>,
    proxy_protocol: Option<Vec<Network>>,
}

struct ListOrSection;

impl<'de> de::Visitor<'de> for ListOrSection {
    type Value = TrustedProxies;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list such as [10.0.0.0/8], or a section with `headers` and `proxy_protocol`")
    }

    fn visit_unit<E: de::Error>(self) -> Result<TrustedProxies, E> {
        Ok(TrustedProxies::default())
    }

    fn visit_seq<S: de::SeqAccess<'de>>(self, list: S) -> Result<TrustedProxies, S::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(TrustedProxies)
    }

    fn visit_map<M: de::MapAccess<'de>>(self, map: M) -> Result<TrustedProxies, M::Error> {
        let section = Section::deserialize(de::value::MapAccessDeserializer::new(map))?;
        let with = |networks: Option<Vec<Network>>, trust| {
            networks.into_iter().flatten().map(move |network| Network(network.0, trust))
        };
        let headers = with(section.headers, Trust::Headers);
        Ok(TrustedProxies(
            headers.chain(with(section.proxy_protocol, Trust::ProxyProtocol)).collect(),
        ))
    }
}

/// Parses one entry of `X-Forwarded-For`. Some proxies add a port or brackets.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(hop).ok()?.trim();
    let with_port = || text.parse().map(|address: SocketAddr| address.ip());
    let address: IpAddr = text.trim_matches(['[', ']']).parse().or_else(|_| with_port()).ok()?;
    Some(address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_is_the_last_hop_that_is_not_a_trusted_proxy() {
        let trusted = TrustedProxies(["10.0.0.0/8", "::1"].map(|n| n.parse().unwrap()).into());
        for (peer, forwarded_for, client) in [
            ("192.0.2.1", "198.51.100.7", "192.0.2.1"),
            ("10.0.0.1", "198.51.100.7", "198.51.100.7"),
            ("::1", "203.0.113.66, 198.51.100.7:4711, 10.9.9.9", "198.51.100.7"),
            ("10.0.0.1", "[2001:db8::1]", "2001:db8::1"),
            ("10.0.0.1", "203.0.113.66, unknown, 10.0.0.2", "10.0.0.2"),
            ("10.0.0.1", "", "10.0.0.1"),
        ] {
            let hops = forwarded_for.rsplit(',').map(str::as_bytes);
            assert_eq!(trusted.client_address(peer.parse().unwrap(), hops).to_string(), client);
        }
    }
}
