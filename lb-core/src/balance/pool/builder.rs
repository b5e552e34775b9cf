//! The builder that collects a pool's servers and settings.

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

/// Builds a [`Pool`]. Create it with [`Pool::builder`].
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

    /// Seeds the random strategies, so that they make the same picks in every run.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets the clock by which the `latency` strategy decays old samples. `clock` returns the time
    /// since any fixed moment. The default is the system clock. A browser has no system clock, so
    /// there time stands still unless a clock is set.
    pub fn clock(self, clock: impl Fn() -> Duration + Send + Sync + 'static) -> Self {
        Self { clock: Some(Arc::new(clock)), ..self }
    }

    pub fn build(self) -> Pool<T> {
        self.build_from(None)
    }

    /// Builds a pool that replaces `previous`. Servers that are in both pools keep their status and
    /// load, and rotations continue.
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
