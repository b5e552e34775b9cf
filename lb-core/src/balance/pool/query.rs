//! Picks with options: a hash key, a filter, several servers, or an explanation.

use std::cell::OnceCell;

use super::{Lease, Pool, Server, Tier};
use crate::{
    balance::MemberState,
    model::{Explanation, Skip},
};

/// A pick with options. Create it with [`Pool::query`].
///
/// ```
/// use lb_core::{balance::{Pool, Server}, model::StrategyName};
///
/// let caches = ["a", "b", "c", "d"].map(|name| Server::new(name, ()));
/// let pool = Pool::new(StrategyName::UriHash, caches);
///
/// // The key's server, and the server that the key would move to.
/// let replicas = pool.query().key("/logo.png").distinct(2);
/// pool.set_up(replicas[0].name(), false);
/// let (lease, why) = pool.query().key("/logo.png").explain();
/// assert_eq!(lease.unwrap().name(), replicas[1].name());
/// assert_eq!((why.candidates.len(), why.skipped.len()), (3, 1));
/// ```
#[must_use]
pub struct Query<'a, T> {
    pool: &'a Pool<T>,
    key: Option<&'a [u8]>,
    filter: Option<Filter<'a, T>>,
}

type Filter<'a, T> = &'a dyn Fn(&Server<T>) -> bool;

impl<'a, T> Query<'a, T> {
    pub(super) fn new(pool: &'a Pool<T>) -> Self {
        Self { pool, key: None, filter: None }
    }

    /// Sets the key for a hash strategy. The three hash strategies differ only in which part of a
    /// request the proxy passes here.
    pub fn key(self, key: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { key: Some(key.as_ref()), ..self }
    }

    /// Skips the servers for which `filter` returns false, such as those that a request has already
    /// tried.
    pub fn only(self, filter: &'a dyn Fn(&Server<T>) -> bool) -> Self {
        Self { filter: Some(filter), ..self }
    }

    pub fn pick(&self) -> Option<Lease<T>> {
        self.pick_excluding(&[], None)
    }

    /// Picks up to `count` different servers. Each is the strategy's choice among the remaining
    /// servers.
    pub fn distinct(&self, count: usize) -> Vec<Lease<T>> {
        let mut taken = vec![false; self.pool.servers().len()];
        let next =
            || self.pick_excluding(&taken, None).inspect(|lease| taken[lease.index()] = true);
        std::iter::from_fn(next).take(count).collect()
    }

    /// Picks a server and explains the choice. Unlike [`Self::pick`], this allocates and looks at
    /// every server.
    pub fn explain(&self) -> (Option<Lease<T>>, Explanation) {
        let pool = &self.pool.0;
        let mut explanation =
            Explanation { strategy: pool.strategy.to_string(), ..Explanation::default() };
        let lease = self.pick_excluding(&[], Some(&mut explanation));
        explanation.chosen = lease.as_ref().map(|lease| lease.member.name.clone());
        let took_primary = lease.as_ref().is_some_and(|lease| !lease.backup);
        for (index, server) in pool.servers.iter().enumerate() {
            let unneeded = (server.backup && took_primary).then_some(Skip::Backup);
            let zero_weight = server.member.weight.is_zero().then_some(Skip::ZeroWeight);
            if let Some(skip) = self.skip_reason(index).or(zero_weight).or(unneeded) {
                explanation.skip(&server.member.name, skip);
            }
        }
        (lease, explanation)
    }

    fn pick_excluding(
        &self,
        taken: &[bool],
        mut explanation: Option<&mut Explanation>,
    ) -> Option<Lease<T>> {
        self.pool.0.tiers.iter().enumerate().find_map(|(number, tier)| {
            let member_state = self.member_state(tier, taken);
            let member = tier.picker.pick(&member_state, self.key, explanation.as_deref_mut())?;
            Lease::start(self.pool, number, member)
        })
    }

    fn skip_reason(&self, index: usize) -> Option<Skip> {
        if !self.pool.0.statuses[index].is_up() {
            return Some(Skip::Unhealthy);
        }
        let is_excluded = self.filter.is_some_and(|filter| !filter(&self.pool.0.servers[index]));
        is_excluded.then_some(Skip::Excluded)
    }

    pub(super) fn member_state(&'a self, tier: &'a Tier, taken: &'a [bool]) -> impl MemberState {
        TierState { query: self, tier, taken, now: OnceCell::new() }
    }
}

struct TierState<'a, T> {
    query: &'a Query<'a, T>,
    tier: &'a Tier,
    taken: &'a [bool],
    /// The time is read lazily, because most strategies do not need it.
    now: OnceCell<u64>,
}

impl<T> MemberState for TierState<'_, T> {
    fn is_eligible(&self, member: usize) -> bool {
        let index = || self.tier.indexes[member];
        self.tier.statuses[member].is_up()
            && self.query.filter.is_none_or(|filter| filter(&self.query.pool.0.servers[index()]))
            && (self.taken.is_empty() || !self.taken[index()])
    }

    fn in_flight(&self, member: usize) -> u32 {
        self.tier.statuses[member].load.in_flight()
    }

    fn latency_ms(&self, member: usize) -> Option<f64> {
        let pool = &self.query.pool.0;
        self.tier.statuses[member].load.latency_ms(*self.now.get_or_init(|| pool.millis()))
    }
}
