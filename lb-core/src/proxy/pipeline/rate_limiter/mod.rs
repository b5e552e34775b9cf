//! The counts behind rate limits. All workers share them, so a limit does not depend on the number
//! of workers.

mod record;

use std::{
    hash::{BuildHasher, RandomState},
    net::{IpAddr, Ipv6Addr},
    num::NonZeroUsize,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use http::HeaderMap;
use lru::LruCache;
use record::Record;
use tokio::time::Instant;

use crate::{
    config::{RateLimit, RateLimitKey},
    model::RouteId,
};

const SHARDS: usize = 256;
const RECORDS_PER_SHARD: NonZeroUsize = NonZeroUsize::new(256).expect("256 is not 0");

pub(crate) struct RateLimiter {
    by_address: Table,
    /// A separate table, because a client can invent any number of header values. Those must not
    /// evict the records of addresses.
    by_header: Table,
    /// Randomly keyed, so that no client can pick a value that collides with another's record.
    hasher: RandomState,
    epoch: Instant,
}

/// A sharded LRU cache. A full shard evicts its least recently used record.
struct Table(Box<[Mutex<LruCache<u64, Record>>]>);

pub(super) struct Caller<'a> {
    pub address: IpAddr,
    pub headers: &'a HeaderMap,
}

/// A limit, with the id of its route if it is not global.
pub(super) type ScopedLimit<'a> = (Option<&'a RouteId>, &'a RateLimit);

impl Default for RateLimiter {
    fn default() -> Self {
        let table =
            || Table((0..SHARDS).map(|_| LruCache::sparse(RECORDS_PER_SHARD).into()).collect());
        let (hasher, epoch) = (RandomState::new(), Instant::now());
        Self { by_address: table(), by_header: table(), hasher, epoch }
    }
}

impl RateLimiter {
    /// Counts a request against all `limits`. If any limit refuses it, the request counts against
    /// none, and the error is how long the caller has to wait.
    pub(super) fn admit<'a>(
        &self,
        limits: impl Iterator<Item = ScopedLimit<'a>> + Clone,
        caller: &Caller,
        now: Instant,
    ) -> Result<(), Duration> {
        let now = now.duration_since(self.epoch).as_nanos() as u64;
        // The order matters. A caller that is over the limit for its address must add no record by
        // header, and a caller that is over its own limit must not use up a shared one.
        let rank = |(_, limit): &ScopedLimit| match limit.counts {
            RateLimitKey::Client => 0,
            RateLimitKey::Header(_) => 1,
            RateLimitKey::Everyone => 2,
        };
        let limits = (0..3).flat_map(move |next| limits.clone().filter(move |it| rank(it) == next));
        let refusal = limits.clone().enumerate().find_map(|(index, scoped)| {
            let (mut shard, key) = self.shard_and_key(scoped, caller);
            let record = shard.get_or_insert_mut(key, || Record::new(scoped.1.meter));
            Some((index, record.take(now).err()?))
        });
        let Some((refuser, mut wait)) = refusal else { return Ok(()) };
        for (index, scoped) in limits.enumerate() {
            let (mut shard, key) = self.shard_and_key(scoped, caller);
            match shard.peek_mut(&key) {
                Some(record) if index < refuser => record.refund(),
                Some(record) => wait = wait.max(record.wait(now)),
                None => {}
            }
        }
        Err(Duration::from_nanos(wait))
    }

    /// The key includes the limit's settings, so a record survives a reload that keeps the limit.
    fn shard_and_key(
        &self,
        scoped: ScopedLimit,
        caller: &Caller,
    ) -> (MutexGuard<'_, LruCache<u64, Record>>, u64) {
        let (route, RateLimit { counts, meter, .. }) = scoped;
        let value = match counts {
            RateLimitKey::Header(name) => {
                caller.headers.get(name).filter(|value| !value.is_empty())
            }
            _ => None,
        };
        let address = (value.is_none() && *counts != RateLimitKey::Everyone)
            .then(|| client_prefix(caller.address));
        let key = self.hasher.hash_one((route, counts, meter, value, address));
        let table = if value.is_some() { &self.by_header } else { &self.by_address };
        let shard = table.0[key as usize % SHARDS].lock();
        (shard.unwrap_or_else(PoisonError::into_inner), key)
    }
}

/// The address by which a client is counted: its IPv4 address, or its IPv6 /64. One IPv6 client
/// can use any address of its /64.
pub fn client_prefix(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & !u128::from(u64::MAX)).into(),
        ip => ip,
    }
}

#[cfg(test)]
mod tests;
