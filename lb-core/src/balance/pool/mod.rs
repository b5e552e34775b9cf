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

/// A fixed list of servers and a strategy. Any number of threads may pick at once, and none waits
/// for another. A clone is a handle on the same pool. To change the list, see [`Pools`].
pub struct Pool<T>(Arc<Inner<T>>);

struct Inner<T> {
    strategy: StrategyName,
    servers: Vec<Server<T>>,
    /// One for each server.
    statuses: Vec<Arc<ServerStatus>>,
    index_by_name: HashMap<Arc<str>, usize>,
    /// The primaries, then the backups, where there are any.
    tiers: Vec<Tier>,
    clock: Clock,
}

struct Tier {
    backup: bool,
    /// The index among the servers of each of the picker's members.
    indexes: Vec<usize>,
    /// Theirs too, so that a pick need not go by way of `indexes`.
    statuses: Vec<Arc<ServerStatus>>,
    picker: Picker,
}

/// What is known of a server. It outlives changes to its pool.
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
    /// Ties go to the server that comes first. Of two with one name, the second is left out.
    pub fn new(strategy: StrategyName, servers: impl IntoIterator<Item = Server<T>>) -> Self {
        Self::builder(strategy, servers).build()
    }

    /// Like [`Self::new`], with more settings to come.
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

    /// Takes a server out of the picks, or puts it back. Says whether there is one of that name.
    pub fn set_up(&self, name: &str, is_up: bool) -> bool {
        self.0.status(name).inspect(|status| status.is_down.store(!is_up, Relaxed)).is_some()
    }

    /// How many of a server's leases are alive.
    pub fn in_flight(&self, name: &str) -> Option<u32> {
        self.0.status(name).map(|status| status.load.in_flight())
    }

    /// The next `count` picks, without making them. It is exact for random strategies too, as long
    /// as loads and health stay as they are and one thread picks at a time.
    pub fn preview(&self, count: usize) -> Vec<&Server<T>> {
        let query = self.query();
        let mut previews = self.0.tiers.iter().map(|tier| {
            let members = tier.picker.preview(&query.conditions(tier, &[]), count);
            members.into_iter().map(|member| &self.0.servers[tier.indexes[member]]).collect()
        });
        previews.find(|servers: &Vec<_>| !servers.is_empty()).unwrap_or_default()
    }

    /// Where the rotation stands, in a form that serde can store.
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

    /// Servers may have come, gone or changed weight since. A rotation that was saved under another
    /// strategy starts this one afresh.
    pub fn restore(&self, rotation: &Rotation) {
        self.0.tiers.first().inspect(|tier| tier.picker.restore(rotation));
    }
}
