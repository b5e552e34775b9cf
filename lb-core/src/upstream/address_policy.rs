//! Which addresses a server may have.
//!
//! The policy is checked at registration, and again before each connection. So a host name that
//! later resolves to a denied address is refused too.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::{ArcSwap, ArcSwapOption};

use crate::{
    config::{AddressDenied, AddressRule, Config},
    model::Source,
};

/// How long this machine's addresses are cached. A floating IP can move here at any time.
const LOCAL_ADDRESSES_TTL: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct AddressPolicy {
    rule: ArcSwap<AddressRule>,
    local_addresses: ArcSwapOption<(Instant, Vec<IpAddr>)>,
}

impl AddressPolicy {
    pub fn new(config: &Config) -> Arc<Self> {
        let rule = ArcSwap::from_pointee(AddressRule::of(config));
        Arc::new(Self { rule, local_addresses: ArcSwapOption::empty() })
    }

    pub(crate) fn reload(&self, config: &Config) {
        self.rule.store(Arc::new(AddressRule::of(config)));
    }

    pub fn check(&self, address: SocketAddr, source: Source) -> Result<(), AddressDenied> {
        self.rule.load().check(address, source, |ip| self.is_local(ip))
    }

    /// Checks the addresses of one host name. The name passes if any address is allowed, unless
    /// one of them is the balancer's own.
    pub fn check_all(&self, addresses: &[SocketAddr], source: Source) -> Result<(), AddressDenied> {
        let results = addresses.iter().map(|&address| self.check(address, source));
        let rank = |result: &Result<(), AddressDenied>| match result {
            Err(AddressDenied::Own(_)) => 0,
            Ok(()) => 1,
            Err(_) => 2,
        };
        results.min_by_key(rank).unwrap_or(Ok(()))
    }

    /// Lists the interfaces. A trial bind would not work, since `ip_nonlocal_bind` allows any address.
    fn is_local(&self, ip: IpAddr) -> bool {
        let known = self.local_addresses.load_full();
        if let Some(fresh) = known.as_ref().filter(|known| known.0.elapsed() < LOCAL_ADDRESSES_TTL)
        {
            return fresh.1.contains(&ip);
        }
        let Ok(interfaces) = if_addrs::get_if_addrs() else {
            return known.is_some_and(|stale| stale.1.contains(&ip));
        };
        let listed: Vec<_> = interfaces.iter().map(if_addrs::Interface::ip).collect();
        let is_listed = listed.contains(&ip);
        self.local_addresses.store(Some(Arc::new((Instant::now(), listed))));
        is_listed
    }
}
