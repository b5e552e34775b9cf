//! Rate limits. All workers share the counts, so a limit does not depend on how many there are.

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
    /// Apart, since a client can make up any number of these, and must not push addresses out.
    by_header: Table,
    /// Secret, so that no client can choose a key that shares another's record.
    hasher: RandomState,
    epoch: Instant,
}

/// When full, it forgets those that it has not heard from for the longest.
struct Table(Box<[Mutex<LruCache<u64, Record>>]>);

pub(crate) struct Caller<'a> {
    pub address: IpAddr,
    pub headers: &'a HeaderMap,
}

/// A limit, and the route that it is on.
pub(crate) type Placed<'a> = (Option<&'a RouteId>, &'a RateLimit);

impl Default for RateLimiter {
    fn default() -> Self {
        let table =
            || Table((0..SHARDS).map(|_| LruCache::sparse(RECORDS_PER_SHARD).into()).collect());
        let (hasher, epoch) = (RandomState::new(), Instant::now());
        Self { by_address: table(), by_header: table(), hasher, epoch }
    }
}

impl RateLimiter {
    /// Counts a request against all `limits`, or against none and says how long it has to wait.
    pub fn admit<'a>(
        &self,
        limits: impl Iterator<Item = Placed<'a>> + Clone,
        caller: &Caller,
        now: Instant,
    ) -> Result<(), Duration> {
        let now = now.duration_since(self.epoch).as_nanos() as u64;
        // So a caller who is over the limit on its address adds no record by header, and one who is
        // over a limit of its own never draws on a shared one.
        let turn = |(_, limit): &Placed| match limit.counts {
            RateLimitKey::Client => 0,
            RateLimitKey::Header(_) => 1,
            RateLimitKey::Everyone => 2,
        };
        let limits = (0..3).flat_map(move |due| limits.clone().filter(move |it| turn(it) == due));
        let refusal = limits.clone().enumerate().find_map(|(index, placed)| {
            let (mut shard, key) = self.place(placed, caller);
            let record = shard.get_or_insert_mut(key, || Record::new(placed.1.meter));
            Some((index, record.take(now).err()?))
        });
        let Some((refuser, mut wait)) = refusal else { return Ok(()) };
        for (index, placed) in limits.enumerate() {
            let (mut shard, key) = self.place(placed, caller);
            match shard.peek_mut(&key) {
                Some(record) if index < refuser => record.give_back(),
                Some(record) => wait = wait.max(record.wait(now)),
                None => {}
            }
        }
        Err(Duration::from_nanos(wait))
    }

    /// A record is known by what its limit says, so it lasts through a reload that leaves that alone.
    fn place(
        &self,
        placed: Placed,
        caller: &Caller,
    ) -> (MutexGuard<'_, LruCache<u64, Record>>, u64) {
        let (route, RateLimit { counts, meter, .. }) = placed;
        let value = match counts {
            RateLimitKey::Header(name) => {
                caller.headers.get(name).filter(|value| !value.is_empty())
            }
            _ => None,
        };
        let address = (value.is_none() && *counts != RateLimitKey::Everyone)
            .then(|| subscriber(caller.address));
        let key = self.hasher.hash_one((route, counts, meter, value, address));
        let table = if value.is_some() { &self.by_header } else { &self.by_address };
        let shard = table.0[key as usize % SHARDS].lock();
        (shard.unwrap_or_else(PoisonError::into_inner), key)
    }
}

/// One IPv6 subscriber has a whole /64 to choose addresses from.
pub fn subscriber(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & !u128::from(u64::MAX)).into(),
        ip => ip,
    }
}

#[cfg(test)]
mod tests;
