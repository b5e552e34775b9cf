//! The address rule in force. It is asked at each registration, and before each connection to a
//! server, so a host name cannot lead past it later.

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

/// A floating address can come to this machine at any time.
const RELIST_AFTER: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Gate {
    rule: ArcSwap<AddressRule>,
    machine: ArcSwapOption<(Instant, Vec<IpAddr>)>,
}

impl Gate {
    pub fn new(config: &Config) -> Arc<Self> {
        let rule = ArcSwap::from_pointee(AddressRule::of(config));
        Arc::new(Self { rule, machine: ArcSwapOption::empty() })
    }

    pub(crate) fn reload(&self, config: &Config) {
        self.rule.store(Arc::new(AddressRule::of(config)));
    }

    pub fn check(&self, address: SocketAddr, source: Source) -> Result<(), AddressDenied> {
        self.rule.load().check(address, source, |ip| self.is_of_this_machine(ip))
    }

    /// For the addresses of one name. One that is allowed will do, unless another is the balancer.
    pub fn check_all(&self, addresses: &[SocketAddr], source: Source) -> Result<(), AddressDenied> {
        let verdicts = addresses.iter().map(|&address| self.check(address, source));
        let rank = |verdict: &Result<(), AddressDenied>| match verdict {
            Err(AddressDenied::Own(_)) => 0,
            Ok(()) => 1,
            Err(_) => 2,
        };
        verdicts.min_by_key(rank).unwrap_or(Ok(()))
    }

    /// Trying to bind the address would not tell: `ip_nonlocal_bind` lets any be bound.
    fn is_of_this_machine(&self, ip: IpAddr) -> bool {
        let known = self.machine.load_full();
        if let Some(fresh) = known.as_ref().filter(|known| known.0.elapsed() < RELIST_AFTER) {
            return fresh.1.contains(&ip);
        }
        let Ok(interfaces) = if_addrs::get_if_addrs() else {
            return known.is_some_and(|stale| stale.1.contains(&ip));
        };
        let listed: Vec<_> = interfaces.iter().map(if_addrs::Interface::ip).collect();
        let is_listed = listed.contains(&ip);
        self.machine.store(Some(Arc::new((Instant::now(), listed))));
        is_listed
    }
}
