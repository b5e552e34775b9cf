//! A pick with more to it than [`Pool::pick`].

use std::cell::OnceCell;

use super::{Lease, Pool, Server, Tier};
use crate::{
    balance::Conditions,
    model::{Explanation, Skip},
};

/// From [`Pool::query`].
///
/// ```
/// use lb_core::{balance::{Pool, Server}, model::StrategyName};
///
/// let caches = ["a", "b", "c", "d"].map(|name| Server::new(name, ()));
/// let pool = Pool::new(StrategyName::UriHash, caches);
///
/// // A key's home, and the server that it would move to.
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
    admits: Option<Admits<'a, T>>,
}

type Admits<'a, T> = &'a dyn Fn(&Server<T>) -> bool;

impl<'a, T> Query<'a, T> {
    pub(super) fn new(pool: &'a Pool<T>) -> Self {
        Self { pool, key: None, admits: None }
    }

    /// What a hash strategy goes by. The three differ only in what the proxy passes here.
    pub fn key(self, key: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { key: Some(key.as_ref()), ..self }
    }

    /// Leaves out the servers that `admits` refuses, such as those that a retry has been to.
    pub fn only(self, admits: &'a dyn Fn(&Server<T>) -> bool) -> Self {
        Self { admits: Some(admits), ..self }
    }

    pub fn pick(&self) -> Option<Lease<T>> {
        self.pick_besides(&[], None)
    }

    /// Up to `count` different servers, each the strategy's choice among those that are left.
    pub fn distinct(&self, count: usize) -> Vec<Lease<T>> {
        let mut taken = vec![false; self.pool.servers().len()];
        let next = || self.pick_besides(&taken, None).inspect(|lease| taken[lease.index()] = true);
        std::iter::from_fn(next).take(count).collect()
    }

    /// A pick with its reasons. Unlike a plain one, it allocates and looks at every server.
    pub fn explain(&self) -> (Option<Lease<T>>, Explanation) {
        let pool = &self.pool.0;
        let mut why = Explanation { strategy: pool.strategy.to_string(), ..Explanation::default() };
        let lease = self.pick_besides(&[], Some(&mut why));
        why.chosen = lease.as_ref().map(|lease| lease.member.name.clone());
        let took_primary = lease.as_ref().is_some_and(|lease| !lease.backup);
        for (index, server) in pool.servers.iter().enumerate() {
            let unneeded = (server.backup && took_primary).then_some(Skip::Backup);
            let weightless = server.member.weight.is_zero().then_some(Skip::ZeroWeight);
            if let Some(skip) = self.objection(index).or(weightless).or(unneeded) {
                why.skip(&server.member.name, skip);
            }
        }
        (lease, why)
    }

    fn pick_besides(&self, taken: &[bool], mut why: Option<&mut Explanation>) -> Option<Lease<T>> {
        self.pool.0.tiers.iter().enumerate().find_map(|(number, tier)| {
            let conditions = self.conditions(tier, taken);
            let member = tier.picker.pick(&conditions, self.key, why.as_deref_mut())?;
            Lease::start(self.pool, number, member)
        })
    }

    fn objection(&self, index: usize) -> Option<Skip> {
        if !self.pool.0.standings[index].is_up() {
            return Some(Skip::Unhealthy);
        }
        let is_refused = self.admits.is_some_and(|admits| !admits(&self.pool.0.servers[index]));
        is_refused.then_some(Skip::Excluded)
    }

    pub(super) fn conditions(&'a self, tier: &'a Tier, taken: &'a [bool]) -> impl Conditions {
        View { query: self, tier, taken, now: OnceCell::new() }
    }
}

struct View<'a, T> {
    query: &'a Query<'a, T>,
    tier: &'a Tier,
    taken: &'a [bool],
    /// Most strategies never ask for it.
    now: OnceCell<u64>,
}

impl<T> Conditions for View<'_, T> {
    fn is_eligible(&self, member: usize) -> bool {
        let index = || self.tier.seats[member];
        self.tier.standings[member].is_up()
            && self.query.admits.is_none_or(|admits| admits(&self.query.pool.0.servers[index()]))
            && (self.taken.is_empty() || !self.taken[index()])
    }

    fn in_flight(&self, member: usize) -> u32 {
        self.tier.standings[member].load.in_flight()
    }

    fn latency_ms(&self, member: usize) -> Option<f64> {
        let pool = &self.query.pool.0;
        self.tier.standings[member].load.latency_ms(*self.now.get_or_init(|| pool.millis()))
    }
}
