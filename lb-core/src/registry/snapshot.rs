//! The routes and pools as proxy workers read them: immutable, and replaced whole on a change.
//!
//! A snapshot lists every server of a pool, usable or not. Health is read from each
//! [`Backend`] at pick time, so probes take effect without a new snapshot.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, TryLockError},
};

use super::{Backend, InFlight};
use crate::{
    balance::{self, Member, Strategy},
    config::Route,
    model::{Count, PoolName, StrategyName},
};

#[derive(Default)]
pub struct Snapshot {
    pub(super) routes: Arc<[Route]>,
    pub(super) pools: BTreeMap<PoolName, Arc<Pool>>,
    pub(super) default_pool: PoolName,
}

impl Snapshot {
    /// The pool of the first route that matches, or else `default`.
    pub fn route(&self, authority: &str, path: &str) -> Option<&Arc<Pool>> {
        let route = self.routes.iter().find(|route| route.matches(authority, path));
        self.pools.get(route.map_or(&self.default_pool, |route| &route.pool))
    }
}

pub(super) struct Seat {
    pub member: Member,
    pub backend: Arc<Backend>,
    pub backup: bool,
    pub max_connections: Option<Count>,
}

impl Seat {
    fn has_room(&self) -> bool {
        self.max_connections.is_none_or(|limit| self.backend.in_flight() < limit.get())
    }
}

/// A strategy's position, made when first needed.
type Lane = Mutex<Option<Box<dyn Strategy>>>;

/// More than the workers that can be inside a pick at one instant on most machines.
const LANES: usize = 32;

pub struct Pool {
    strategy: StrategyName,
    seats: Vec<Seat>,
    /// Workers share the first lane, so the order is exact whichever of them takes a request. One
    /// that finds it busy takes the next rather than wait. Each lane is a whole rotation, so
    /// shares hold across them.
    lanes: [Lane; LANES],
}

impl Pool {
    /// `seats` are in order of key. The rotation goes on from where it stands in `previous`.
    pub(super) fn new(strategy: StrategyName, seats: Vec<Seat>, previous: Option<&Self>) -> Self {
        let members = members(&seats);
        let previous = previous.filter(|previous| previous.strategy == strategy);
        let lanes = std::array::from_fn(|lane| {
            let old = previous.and_then(|previous| previous.lanes[lane].lock().ok());
            Mutex::new(old.and_then(|old| Some(old.as_ref()?.continued_with(&members))))
        });
        Self { strategy, seats, lanes }
    }

    pub(super) fn has_usable_server(&self) -> bool {
        self.seats.iter().any(|seat| seat.backend.is_usable())
    }

    /// Chooses a server whose key is not in `tried`, and counts a request against it.
    pub fn pick(&self, tried: &[u64]) -> Option<InFlight> {
        loop {
            let seat = &self.seats[self.in_free_lane(|strategy| self.choose(strategy, tried))?];
            // Fails only if another worker has just taken the server's last free place.
            if let Some(request) = InFlight::start(&seat.backend, seat.max_connections) {
                return Some(request);
            }
        }
    }

    fn choose(&self, strategy: &mut dyn Strategy, tried: &[u64]) -> Option<usize> {
        [false, true].into_iter().find_map(|backup| {
            strategy.pick(&|index| {
                let seat = &self.seats[index];
                seat.backup == backup
                    && seat.backend.is_usable()
                    && seat.has_room()
                    && !tried.contains(&seat.backend.key())
            })
        })
    }

    fn in_free_lane<T>(&self, work: impl FnOnce(&mut dyn Strategy) -> T) -> T {
        let mut lane = 0;
        let mut position = loop {
            match self.lanes[lane].try_lock() {
                Ok(position) => break position,
                Err(TryLockError::Poisoned(poisoned)) => break poisoned.into_inner(),
                Err(TryLockError::WouldBlock) => lane = (lane + 1) % LANES,
            }
        };
        let fresh = || balance::build(self.strategy, &members(&self.seats));
        work(position.get_or_insert_with(fresh).as_mut())
    }
}

fn members(seats: &[Seat]) -> Vec<Member> {
    seats.iter().map(|seat| seat.member).collect()
}
