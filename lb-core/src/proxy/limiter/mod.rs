//! Rate limits. All workers share the counts, so a limit does not depend on how many there are.

mod record;

use std::{
    hash::{BuildHasher, RandomState},
    net::{IpAddr, Ipv6Addr},
    num::NonZeroUsize,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use http::HeaderMap;
use lru::LruCache;
use record::Record;
use tokio::time::Instant;

use crate::{
    config::{Counted, RateLimit},
    model::RouteId,
};

const SHARDS: usize = 256;
const RECORDS_PER_SHARD: NonZeroUsize = NonZeroUsize::new(256).expect("256 is not 0");

pub(super) struct Limiter {
    by_address: Table,
    /// Apart, since a client can make up any number of these, and must not push addresses out.
    by_header: Table,
    /// Secret, so that no client can choose a key that shares another's record.
    hasher: RandomState,
    epoch: Instant,
}

/// When full, it forgets those that it has not heard from for the longest.
struct Table(Box<[Mutex<LruCache<u64, Record>>]>);

pub(super) struct Caller<'a> {
    pub address: IpAddr,
    pub headers: &'a HeaderMap,
}

/// A limit, and the route that it is on.
pub(super) type Placed<'a> = (Option<&'a RouteId>, &'a RateLimit);

impl Default for Limiter {
    fn default() -> Self {
        let table =
            || Table((0..SHARDS).map(|_| LruCache::sparse(RECORDS_PER_SHARD).into()).collect());
        let (hasher, epoch) = (RandomState::new(), Instant::now());
        Self { by_address: table(), by_header: table(), hasher, epoch }
    }
}

impl Limiter {
    /// Counts a request against all `limits`, or against none and says how long it has to wait.
    pub fn admit<'a>(
        &self,
        limits: impl Iterator<Item = Placed<'a>> + Clone,
        caller: &Caller,
        now: Instant,
    ) -> Result<(), Duration> {
        let now = now.duration_since(self.epoch).as_nanos() as u64;
        // A client's own limits go first, so one that is over them never draws on a shared one.
        let is_shared = |(_, limit): &Placed| limit.counts == Counted::Everyone;
        let limits =
            limits.clone().filter(move |it| !is_shared(it)).chain(limits.filter(is_shared));
        let refusal = limits.clone().enumerate().find_map(|(index, placed)| {
            Some((index, self.with(placed, caller, |record| record.take(now).err())?))
        });
        let Some((refuser, mut wait)) = refusal else { return Ok(()) };
        for (index, placed) in limits.enumerate() {
            if index < refuser {
                self.with(placed, caller, Record::give_back);
            } else if index > refuser {
                wait = wait.max(self.with(placed, caller, |record| record.wait(now)));
            }
        }
        Err(Duration::from_nanos(wait))
    }

    /// A record is known by what its limit says, so it lasts through a reload that leaves that alone.
    fn with<T>(&self, placed: Placed, caller: &Caller, work: impl FnOnce(&mut Record) -> T) -> T {
        let (route, RateLimit { counts, meter, .. }) = placed;
        let value = match counts {
            Counted::Header(name) => caller.headers.get(name).filter(|value| !value.is_empty()),
            _ => None,
        };
        let address =
            (value.is_none() && *counts != Counted::Everyone).then(|| subscriber(caller.address));
        let key = self.hasher.hash_one((route, counts, meter, value, address));
        let table = if value.is_some() { &self.by_header } else { &self.by_address };
        let shard = table.0[key as usize % SHARDS].lock();
        let mut shard = shard.unwrap_or_else(PoisonError::into_inner);
        work(shard.get_or_insert_mut(key, || Record::new(*meter)))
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
