//! A pool's servers and settings, before there is a pool.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use super::{Inner, Pool, Server, Tier};
use crate::{
    balance::Picker,
    model::{StrategyName, Tuning},
};

pub(super) type Clock = Arc<dyn Fn() -> Duration + Send + Sync>;

/// From [`Pool::builder`].
#[must_use]
pub struct PoolBuilder<T> {
    strategy: StrategyName,
    servers: Vec<Server<T>>,
    tuning: Tuning,
    seed: u64,
    clock: Option<Clock>,
}

impl<T> PoolBuilder<T> {
    pub(super) fn new(strategy: StrategyName, mut servers: Vec<Server<T>>) -> Self {
        let mut names = HashSet::new();
        servers.retain(|server| names.insert(server.member.name.clone()));
        let seed = RandomState::new().hash_one(());
        Self { strategy, servers, tuning: Tuning::default(), seed, clock: None }
    }

    pub fn tuning(self, tuning: Tuning) -> Self {
        Self { tuning, ..self }
    }

    /// Makes the random strategies repeat from run to run.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The time since any fixed moment, by which `latency` forgets old readings. The default is the
    /// system's clock. In a browser there is none, and time stands still unless one is given.
    pub fn clock(self, clock: impl Fn() -> Duration + Send + Sync + 'static) -> Self {
        Self { clock: Some(Arc::new(clock)), ..self }
    }

    pub fn build(self) -> Pool<T> {
        self.build_from(None)
    }

    /// Servers that were in `previous` keep what is known of them, and rotations go on.
    pub(super) fn build_from(self, previous: Option<&Pool<T>>) -> Pool<T> {
        let Self { strategy, servers, tuning, seed, clock } = self;
        let previous = previous.map(|pool| &*pool.0);
        let known = |server: &Server<T>| previous?.status(server.name()).cloned();
        let statuses: Vec<_> = servers.iter().map(|s| known(s).unwrap_or_default()).collect();
        let tiers = [false, true].into_iter().filter_map(|backup| {
            let takes_part = |&index: &usize| {
                servers[index].backup == backup && !servers[index].member.weight.is_zero()
            };
            let indexes: Vec<_> = (0..servers.len()).filter(takes_part).collect();
            let members = indexes.iter().map(|&index| servers[index].member.clone()).collect();
            let picker = Picker::new(strategy, &tuning, members, seed)?;
            if let Some(old) =
                previous.and_then(|old| old.tiers.iter().find(|t| t.backup == backup))
            {
                picker.continue_from(&old.picker);
            }
            let statuses = indexes.iter().map(|&index| statuses[index].clone()).collect();
            Some(Tier { backup, indexes, statuses, picker })
        });
        let tiers = tiers.collect();
        Pool(Arc::new(Inner {
            strategy,
            statuses,
            index_by_name: servers
                .iter()
                .map(|server| server.member.name.clone())
                .zip(0..)
                .collect(),
            servers,
            tiers,
            clock: clock.or(previous.map(|old| old.clock.clone())).unwrap_or_else(system_clock),
        }))
    }
}

fn system_clock() -> Clock {
    if cfg!(all(target_family = "wasm", target_os = "unknown")) {
        return Arc::new(|| Duration::ZERO);
    }
    let start = std::time::Instant::now();
    Arc::new(move || start.elapsed())
}
