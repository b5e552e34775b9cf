//! Pools for a program that does its own I/O.

mod builder;
mod lease;
mod named;
mod query;
mod server;
mod shared;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use builder::Clock;
pub use builder::PoolBuilder;
pub use lease::Lease;
pub use named::Pools;
pub use query::Query;
pub use server::Server;
pub use shared::{Counter, SharedRotation};

use super::{KeySource, Load, Picker, Rotation};
use crate::model::StrategyName;

/// A fixed list of servers and a strategy. Any number of threads can pick at once without waiting
/// for each other. A clone is a handle to the same pool. To change the list, see [`Pools`].
pub struct Pool<T>(Arc<Inner<T>>);

struct Inner<T> {
    strategy: StrategyName,
    servers: Vec<Server<T>>,
    /// The status of each server, in the order of `servers`.
    statuses: Vec<Arc<ServerStatus>>,
    index_by_name: HashMap<Arc<str>, usize>,
    /// The primaries, then the backups. An empty tier is left out.
    tiers: Vec<Tier>,
    clock: Clock,
}

struct Tier {
    backup: bool,
    /// For each of the picker's members, its index in the pool's `servers`.
    indexes: Vec<usize>,
    /// The status of each member, so that a pick needs no lookup through `indexes`.
    statuses: Vec<Arc<ServerStatus>>,
    picker: Picker,
}

/// A server's health and load. It is carried over when the pool is replaced.
#[derive(Default)]
struct ServerStatus {
    is_down: AtomicBool,
    load: Load,
}

impl ServerStatus {
    fn is_up(&self) -> bool {
        !self.is_down.load(Relaxed)
    }
}

impl<T> Inner<T> {
    fn status(&self, name: &str) -> Option<&Arc<ServerStatus>> {
        self.index_by_name.get(name).map(|&index| &self.statuses[index])
    }

    fn millis(&self) -> u64 {
        (self.clock)().as_millis() as u64
    }
}

impl<T> Clone for Pool<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Pool<T> {
    /// Ties go to the server that is listed first. If two servers have the same name, the second is
    /// ignored.
    pub fn new(strategy: StrategyName, servers: impl IntoIterator<Item = Server<T>>) -> Self {
        Self::builder(strategy, servers).build()
    }

    /// Like [`Self::new`], but returns a builder for further settings.
    ///
    /// ```
    /// use lb_core::{balance::{Pool, Server}, model::{StrategyName, Tuning}};
    ///
    /// let by_price = [("cheap", 1), ("costly", 3)]
    ///     .map(|(name, price)| Server::new(name, ()).weight(price.into()));
    /// let pool = Pool::builder(StrategyName::WeightedRoundRobin, by_price)
    ///     .tuning(Tuning { invert_weights: true, ..Tuning::default() })
    ///     .build();
    /// let next: Vec<_> = pool.preview(4).into_iter().map(Server::name).collect();
    /// assert_eq!(next, ["cheap", "cheap", "cheap", "costly"]);
    /// ```
    pub fn builder(
        strategy: StrategyName,
        servers: impl IntoIterator<Item = Server<T>>,
    ) -> PoolBuilder<T> {
        PoolBuilder::new(strategy, servers.into_iter().collect())
    }

    pub fn servers(&self) -> &[Server<T>] {
        &self.0.servers
    }

    /// What the strategy expects as a [`Query::key`], if anything.
    pub fn key_source(&self) -> Option<&KeySource> {
        self.0.tiers.first()?.picker.key_source()
    }

    /// `None` if every server is down or has weight 0.
    pub fn pick(&self) -> Option<Lease<T>> {
        self.query().pick()
    }

    pub fn query(&self) -> Query<'_, T> {
        Query::new(self)
    }

    /// Marks a server as up or down. A server that is down is never picked. Returns false if no
    /// server has that name.
    pub fn set_up(&self, name: &str, is_up: bool) -> bool {
        self.0.status(name).inspect(|status| status.is_down.store(!is_up, Relaxed)).is_some()
    }

    /// The number of the server's leases that have not been dropped.
    pub fn in_flight(&self, name: &str) -> Option<u32> {
        self.0.status(name).map(|status| status.load.in_flight())
    }

    /// Returns the next `count` picks without making them. The preview is exact, also for random
    /// strategies, as long as loads and health do not change and one thread picks at a time.
    pub fn preview(&self, count: usize) -> Vec<&Server<T>> {
        let query = self.query();
        let mut previews = self.0.tiers.iter().map(|tier| {
            let members = tier.picker.preview(&query.member_state(tier, &[]), count);
            members.into_iter().map(|member| &self.0.servers[tier.indexes[member]]).collect()
        });
        previews.find(|servers: &Vec<_>| !servers.is_empty()).unwrap_or_default()
    }

    /// Returns the rotation's current position, in a form that serde can store.
    ///
    /// ```
    /// use lb_core::{balance::{Pool, Server}, model::StrategyName::RoundRobin};
    ///
    /// let servers = || ["a", "b", "c"].map(|name| Server::new(name, ()));
    /// let pool = Pool::new(RoundRobin, servers());
    /// pool.pick();
    /// let stored = serde_json::to_string(&pool.save())?;
    ///
    /// let after_restart = Pool::new(RoundRobin, servers());
    /// after_restart.restore(&serde_json::from_str(&stored)?);
    /// assert_eq!(after_restart.pick().unwrap().name(), "b");
    /// # Ok::<(), serde_json::Error>(())
    /// ```
    pub fn save(&self) -> Rotation {
        self.0.tiers.first().map(|tier| tier.picker.save()).unwrap_or_default()
    }

    /// Continues from a saved position. Servers may have joined, left or changed weight since it
    /// was saved. If it was saved under another strategy, the rotation starts from the beginning.
    pub fn restore(&self, rotation: &Rotation) {
        self.0.tiers.first().inspect(|tier| tier.picker.restore(rotation));
    }
}
