//! One pool in a snapshot, and the choice of a server from it.
//!
//! It lists every server, usable or not. Health is read from each [`Backend`] at pick time, so
//! probes take effect without a new snapshot.

use std::sync::{Arc, Mutex, TryLockError};

use tokio::time::Instant;

use super::{Backend, InFlight, commons::Commons};
use crate::{
    balance::{self, Member, Strategy},
    config::Forwarding,
    model::{Count, StrategyName},
};

pub(super) struct Seat {
    pub member: Member,
    pub backend: Arc<Backend>,
    pub backup: bool,
    pub max_connections: Option<Count>,
}

impl Seat {
    fn is_serving(&self) -> bool {
        self.backend.is_usable() && !self.member.weight.is_zero()
    }

    fn has_room(&self) -> bool {
        self.max_connections.is_none_or(|limit| self.backend.in_flight() < limit.get())
    }
}

/// Why a request gets no server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unavailable {
    NoServer,
    /// Every server is at its `max_connections`.
    Full,
}

/// A strategy's position, made when first needed.
type Lane = Mutex<Option<Box<dyn Strategy>>>;

/// More than the workers that can be inside a pick at one instant on most machines.
const LANES: usize = 32;
/// How many turns servers in slow start may decline for one request, in case they all are.
const MOST_DECLINED: usize = 64;

pub struct Pool {
    strategy: StrategyName,
    seats: Vec<Seat>,
    commons: Arc<Commons>,
    /// Workers share the first lane, so the order is exact whichever of them takes a request. One
    /// that finds it busy takes the next rather than wait. Each lane is a whole rotation, so
    /// shares hold across them.
    lanes: [Lane; LANES],
}

impl Pool {
    /// `seats` are in order of key. The rotation goes on from where it stands in `previous`.
    pub(super) fn new(
        strategy: StrategyName,
        seats: Vec<Seat>,
        commons: Arc<Commons>,
        previous: Option<&Self>,
    ) -> Arc<Self> {
        let members = members(&seats);
        let previous = previous.filter(|previous| previous.strategy == strategy);
        let lanes = std::array::from_fn(|lane| {
            let old = previous.and_then(|previous| previous.lanes[lane].lock().ok());
            Mutex::new(old.and_then(|old| Some(old.as_ref()?.continued_with(&members))))
        });
        let pool = Arc::new(Self { strategy, seats, commons, lanes });
        pool.commons.publish(&pool);
        pool
    }

    pub fn forwarding(&self) -> &Forwarding {
        &self.commons.forwarding
    }

    /// The servers that are healthy and have a weight.
    pub(super) fn serving(&self) -> impl Iterator<Item = &Arc<Backend>> {
        self.seats.iter().filter(|seat| seat.is_serving()).map(|seat| &seat.backend)
    }

    pub(super) fn has_usable_server(&self) -> bool {
        self.serving().next().is_some()
    }

    /// Counts a request towards the retry budget.
    pub fn count_request(&self, now: Instant) {
        self.commons.budget.count_request(self.commons.second(now));
    }

    /// Takes one retry from the budget, if there is one.
    pub fn spend_retry(&self, now: Instant) -> bool {
        self.commons.budget.spend(self.commons.second(now))
    }

    /// Whether a server whose key is not in `tried` could take a request, now or once it has room.
    pub fn has_untried(&self, tried: &[u64], now: Instant) -> bool {
        let (now, heed_breakers) = (self.commons.millis(now), self.has_closed_breaker());
        self.seats.iter().any(|seat| self.is_candidate(seat, tried, now, heed_breakers))
    }

    /// Like [`Self::pick`], but waits in the pool's queue while every server is full.
    pub async fn acquire(&self, tried: &[u64], now: Instant) -> Result<InFlight, Unavailable> {
        let Commons { waiting, forwarding, .. } = &*self.commons;
        // Those who are waiting go first.
        match if waiting.is_empty() { self.pick(tried, now) } else { Err(Unavailable::Full) } {
            Err(Unavailable::Full) => {}
            settled => return settled,
        }
        let attempt =
            || match self.commons.latest().as_deref().unwrap_or(self).pick(tried, Instant::now()) {
                Err(Unavailable::Full) => None,
                settled => Some(settled),
            };
        // Boxed, so that the rare wait does not add its size to every request's future.
        Box::pin(waiting.wait(forwarding.queue, attempt)).await.unwrap_or(Err(Unavailable::Full))
    }

    /// Chooses a server whose key is not in `tried`, and counts a request against it.
    pub fn pick(&self, tried: &[u64], now: Instant) -> Result<InFlight, Unavailable> {
        let millis = self.commons.millis(now);
        // Goes round again only if another worker has just taken the last place or trial.
        loop {
            let heed_breakers = self.has_closed_breaker();
            let is_candidate = |seat: &Seat| self.is_candidate(seat, tried, millis, heed_breakers);
            let chosen = self.in_free_lane(|strategy| self.choose(strategy, millis, is_candidate));
            let Some(Seat { backend, max_connections, .. }) = chosen else {
                let is_full = self.seats.iter().any(is_candidate);
                return Err(if is_full { Unavailable::Full } else { Unavailable::NoServer });
            };
            let is_trial = backend.breaker.start_trial(millis, &self.forwarding().breaker);
            if (is_trial || !heed_breakers || backend.breaker.is_closed())
                && let Some(request) = InFlight::start(backend, *max_connections, is_trial)
            {
                return Ok(request);
            }
        }
    }

    /// When the other servers have died since a breaker opened, a failing server beats none.
    fn has_closed_breaker(&self) -> bool {
        self.serving().any(|server| server.breaker.is_closed())
    }

    fn is_candidate(&self, seat: &Seat, tried: &[u64], now: u64, heed_breakers: bool) -> bool {
        seat.is_serving()
            && !tried.contains(&seat.backend.key())
            && (!heed_breakers || seat.backend.breaker.admits(now, &self.forwarding().breaker))
    }

    fn choose(
        &self,
        strategy: &mut dyn Strategy,
        now: u64,
        is_candidate: impl Fn(&Seat) -> bool,
    ) -> Option<&Seat> {
        [false, true].into_iter().find_map(|backup| {
            let is_eligible = |index: usize| {
                let seat = &self.seats[index];
                seat.backup == backup && is_candidate(seat) && seat.has_room()
            };
            let offers = std::iter::from_fn(|| strategy.pick(&is_eligible).map(|i| &self.seats[i]));
            let mut offers = offers.enumerate();
            let taken =
                offers.find(|(n, seat)| *n == MOST_DECLINED || seat.backend.ramp.takes_turn(now));
            taken.map(|(_, seat)| seat)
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
