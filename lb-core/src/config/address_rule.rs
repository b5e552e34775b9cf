//! Restricts the addresses that servers may have. Anyone who can register a server can make the
//! balancer send requests and probes to its address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{Config, Network};
use crate::model::Source;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AddressRule {
    /// `None` allows every network that is not link-local.
    allow: Option<Vec<Network>>,
    listeners: Vec<SocketAddr>,
}

/// Why an address is not allowed for a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressDenied {
    /// The address is one of the balancer's listeners. The proxy's address would cause a loop, and
    /// the admin address would expose the admin API.
    #[error("{0} is the balancer itself; give the address of a server")]
    Own(SocketAddr),
    #[error(
        "{0} is link-local, like a cloud's metadata service; if it is a server, list it in \
         `register.allow`"
    )]
    LinkLocal(IpAddr),
    #[error("{0} is not in `register.allow`; use a network that is, or add this one")]
    Unlisted(IpAddr),
}

impl AddressRule {
    pub fn of(config: &Config) -> Self {
        Self { allow: config.register.allow.clone(), listeners: config.reserved.listeners.clone() }
    }

    /// Checks a server's address. The operator chose any server in the config file, so such a
    /// server is refused only if its address is the balancer's own.
    pub fn check(
        &self,
        address: SocketAddr,
        source: Source,
        is_local_ip: impl Fn(IpAddr) -> bool,
    ) -> Result<(), AddressDenied> {
        let ip = effective_ip(address.ip());
        let is_own = |listener: &SocketAddr| {
            let bound = listener.ip().to_canonical();
            listener.port() == address.port()
                && (bound == ip
                    || (bound.is_unspecified() && (ip.is_loopback() || is_local_ip(ip))))
        };
        if self.listeners.iter().any(is_own) {
            return Err(AddressDenied::Own(address));
        }
        let mut matching = self.allow.iter().flatten().filter(|network| network.contains(ip));
        // A link-local address needs a network that is entirely link-local. Someone who allows
        // 0.0.0.0/0 does not mean to include link-local addresses.
        let is_link_local_network =
            |network: &Network| network.bounds().into_iter().all(is_link_local);
        match source {
            Source::Config => Ok(()),
            _ if is_link_local(ip) => matching
                .any(is_link_local_network)
                .then_some(())
                .ok_or(AddressDenied::LinkLocal(ip)),
            _ if self.allow.is_some() && matching.next().is_none() => {
                Err(AddressDenied::Unlisted(ip))
            }
            Source::Registered => Ok(()),
        }
    }
}

/// The address that a connection to `ip` actually reaches.
fn effective_ip(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    }
}

fn is_link_local(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks `address` as if this machine also had the IP 10.0.0.1.
    fn verdict(allow: Option<&str>, address: &str, source: Source) -> &'static str {
        let rule = AddressRule {
            allow: allow.map(|all| all.split(' ').map(|one| one.parse().unwrap()).collect()),
            listeners: ["0.0.0.0:8080", "127.0.0.1:8900"].map(|own| own.parse().unwrap()).into(),
        };
        match rule.check(address.parse().unwrap(), source, |ip| ip == IpAddr::from([10, 0, 0, 1])) {
            Ok(()) => "fine",
            Err(AddressDenied::Own(_)) => "own",
            Err(AddressDenied::LinkLocal(_)) => "link-local",
            Err(AddressDenied::Unlisted(_)) => "unlisted",
        }
    }

    #[test]
    fn a_registered_address_is_checked_by_its_effective_ip() {
        for (allow, address, expected) in [
            (None, "192.0.2.1:80", "fine"),
            (None, "10.0.0.2:8080", "fine"),
            (None, "10.0.0.1:8900", "fine"),
            (None, "10.0.0.1:8080", "own"),
            (None, "127.9.9.9:8080", "own"),
            (None, "0.0.0.0:8900", "own"),
            (None, "[::ffff:127.0.0.1]:8900", "own"),
            (Some("127.0.0.1"), "127.0.0.1:8900", "own"),
            (None, "169.254.169.254:80", "link-local"),
            (None, "[::ffff:169.254.169.254]:80", "link-local"),
            (None, "[fe80::1]:80", "link-local"),
            (Some("0.0.0.0/0 169.254.0.0/15"), "169.254.169.254:80", "link-local"),
            (Some("::/0"), "[fe80::1]:80", "link-local"),
            (Some("169.254.7.0/24"), "169.254.169.254:80", "link-local"),
            (Some("169.254.7.0/24"), "169.254.7.1:80", "fine"),
            (Some("10.0.0.0/8 fd00::/8"), "[::ffff:10.1.1.1]:80", "fine"),
            (Some("10.0.0.0/8 fd00::/8"), "[fd00::5]:80", "fine"),
            (Some("10.0.0.0/8"), "127.0.0.1:80", "unlisted"),
            (Some("0.0.0.0/8"), "0.0.0.0:80", "unlisted"),
        ] {
            assert_eq!(verdict(allow, address, Source::Registered), expected, "{address}");
        }
    }

    #[test]
    fn a_server_from_the_file_may_be_anywhere_but_at_the_balancer() {
        let verdicts = ["192.0.2.1:80", "169.254.0.1:80", "10.0.0.1:8080"]
            .map(|address| verdict(Some("10.0.0.0/8"), address, Source::Config));
        assert_eq!(verdicts, ["fine", "fine", "own"]);
    }
}
