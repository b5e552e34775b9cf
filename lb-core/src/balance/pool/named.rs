//! Named pools that can be replaced while other threads pick from them.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
};

use arc_swap::ArcSwap;

use super::{Lease, Pool, PoolBuilder};

type ByName<T> = BTreeMap<String, Pool<T>>;

/// A set of named pools. Each change is atomic: a pick sees all of the change or none of it, and
/// never waits for it. A server that keeps its name keeps its requests in flight, its latency and
/// its position in the rotation.
///
/// ```
/// use lb_core::{balance::{Pool, Pools, Server}, model::StrategyName::LeastConnections};
///
/// let builder = |names: &[&str]| {
///     Pool::builder(LeastConnections, names.iter().map(|&name| Server::new(name, ())))
/// };
/// let pools = Pools::default();
/// pools.set("replicas", builder(&["a"]));
/// let _in_flight = pools.pick("replicas");
///
/// pools.set("replicas", builder(&["a", "b"]));
/// assert_eq!(pools.pick("replicas").unwrap().name(), "b");
/// ```
pub struct Pools<T> {
    current: ArcSwap<ByName<T>>,
    write_lock: Mutex<()>,
}

impl<T> Default for Pools<T> {
    fn default() -> Self {
        Self { current: ArcSwap::default(), write_lock: Mutex::default() }
    }
}

impl<T> Pools<T> {
    pub fn pick(&self, name: &str) -> Option<Lease<T>> {
        self.current.load().get(name)?.pick()
    }

    /// The pool as it is now. The handle does not follow later changes.
    pub fn get(&self, name: &str) -> Option<Pool<T>> {
        self.current.load().get(name).cloned()
    }

    /// A consistent snapshot of all pools.
    pub fn all(&self) -> Arc<BTreeMap<String, Pool<T>>> {
        self.current.load_full()
    }

    /// Adds a pool, or replaces the pool of that name.
    pub fn set(&self, name: &str, pool: PoolBuilder<T>) {
        self.change(|old| {
            let mut new = old.clone();
            new.insert(name.to_owned(), pool.build_from(old.get(name)));
            new
        });
    }

    pub fn remove(&self, name: &str) {
        self.change(|old| {
            let mut new = old.clone();
            new.remove(name);
            new
        });
    }

    /// Replaces all pools atomically. Pools that are not listed are removed.
    pub fn set_all<N: Into<String>>(&self, pools: impl IntoIterator<Item = (N, PoolBuilder<T>)>) {
        self.change(|old| {
            let build = |(name, pool): (N, PoolBuilder<T>)| {
                let name = name.into();
                let pool = pool.build_from(old.get(&name));
                (name, pool)
            };
            pools.into_iter().map(build).collect()
        });
    }

    fn change(&self, next: impl FnOnce(&ByName<T>) -> ByName<T>) {
        let _guard = self.write_lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.current.store(Arc::new(next(&self.all())));
    }
}
