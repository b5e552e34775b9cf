//! Tracks which server claimed each address last.
//!
//! When a server dies, another application may get its address. The dead server's probes would then
//! pass again, and the other application would get its requests. So a server that has failed is
//! evicted once a newer server claims its address.

use std::{
    collections::{BTreeSet, HashMap},
    net::Ipv4Addr,
    time::Duration,
};

use tokio::time::Instant;

use super::entry::{Entry, HealthState};
use crate::model::{Host, ProbeKind, Scheme, ServerId, ServerUrl, Source};

/// A server that is not up yet may join several pools, one after another, within this time.
const JOINT_REGISTRATION_WINDOW: Duration = Duration::from_secs(10);

/// What one process at a time can listen on.
#[derive(PartialEq, Eq, Hash)]
struct Endpoint {
    host: Host,
    port: u16,
    is_udp: bool,
}

impl Endpoint {
    fn of(url: &ServerUrl) -> Self {
        let host = match url.host() {
            Host::Name(name) if &**name == "localhost" => Host::Ip(Ipv4Addr::LOCALHOST.into()),
            host => host.clone(),
        };
        Self { host, port: url.port(), is_udp: url.scheme() == Scheme::Udp }
    }
}

/// A server has been added at an address, has moved to it, or has returned to it from an eviction.
#[derive(Clone)]
pub(crate) struct Claim {
    pub by: ServerId,
    pub at: Instant,
}

#[derive(Default)]
pub(crate) struct AddressClaims(HashMap<Endpoint, AddressUse>);

#[derive(Default)]
struct AddressUse {
    servers: usize,
    /// The servers that have failed, but could come back by a probe.
    failed: BTreeSet<ServerId>,
    latest: Option<Claim>,
}

impl AddressClaims {
    pub fn add(&mut self, url: &ServerUrl) {
        self.0.entry(Endpoint::of(url)).or_default().servers += 1;
    }

    pub fn remove(&mut self, url: &ServerUrl, id: &ServerId) {
        let endpoint = Endpoint::of(url);
        let Some(used) = self.0.get_mut(&endpoint) else { return };
        used.failed.remove(id);
        used.servers -= 1;
        if used.servers == 0 {
            self.0.remove(&endpoint);
        }
    }

    /// Must be called at every change of a server.
    pub fn note(&mut self, entry: &Entry) {
        let Some(used) = self.0.get_mut(&Endpoint::of(&entry.record.spec.url)) else { return };
        match has_failed(entry) {
            true => used.failed.insert(entry.record.id.clone()),
            false => used.failed.remove(&entry.record.id),
        };
    }

    pub fn record(&mut self, url: &ServerUrl, claim: Claim) {
        if let Some(used) = self.0.get_mut(&Endpoint::of(url)) {
            used.latest = Some(claim);
        }
    }

    pub fn failed_at(&self, url: &ServerUrl) -> impl Iterator<Item = &ServerId> {
        self.0.get(&Endpoint::of(url)).into_iter().flat_map(|used| &used.failed)
    }

    /// The claim that displaces a server which has failed only after that claim. With checks off, no
    /// probe could have shown that the server outlived the claim, so none displaces it.
    pub fn displacing(&self, entry: &Entry) -> Option<&Claim> {
        let claim = self.0.get(&Endpoint::of(&entry.record.spec.url))?.latest.as_ref()?;
        (entry.policy.kind != ProbeKind::Off && claim.displaces(entry)).then_some(claim)
    }
}

impl Claim {
    /// Whether `entry`, which has the claimed address, has failed and has shown no sign of life since
    /// the claim.
    pub fn displaces(&self, entry: &Entry) -> bool {
        let has_registered = entry.last_registration.is_some_and(|last| {
            let is_starting = last.was_down && !entry.has_passed_after(last.at);
            self.at
                <= last.at + if is_starting { JOINT_REGISTRATION_WINDOW } else { Duration::ZERO }
        });
        self.by != entry.record.id
            && has_failed(entry)
            && !has_registered
            && !entry.has_passed_after(self.at)
    }
}

/// Whether the server has been down, and has lately said that it is back at its address.
pub(super) fn has_just_registered_again(entry: &Entry, now: Instant) -> bool {
    entry.last_registration.is_some_and(|last| {
        let is_repeat = entry.claimed_at.is_none_or(|claimed_at| claimed_at < last.at);
        last.was_down && is_repeat && now <= last.at + JOINT_REGISTRATION_WINDOW
    })
}

/// A server from the config file never counts, because the file says that the address is its own.
fn has_failed(entry: &Entry) -> bool {
    let evidence = &entry.backend.evidence;
    let is_down = match entry.health {
        HealthState::Healthy(_) => evidence.has_failed(),
        HealthState::Pending(_) => evidence.has_failed() || evidence.has_only_timed_out(),
        HealthState::Unhealthy(_) | HealthState::Evicted(_) => true,
    };
    is_down && entry.record.source == Source::Registered && entry.needs_probes()
}
