//! Which servers may take a given request, and why the others may not.

use super::{Pool, Tier};
use crate::{
    balance::Conditions,
    model::{ServerState, Skip, WhenExhausted},
    upstream::Seat,
};

#[derive(Clone, Copy)]
pub(super) struct Screen<'a> {
    pub pool: &'a Pool,
    tried: &'a [u64],
    /// In milliseconds, on the pool's clock.
    pub now: u64,
    /// What is set aside. With `Fail`, nothing is.
    pub leniency: WhenExhausted,
    /// When the other servers have died since a breaker opened, a failing server beats none.
    has_closed_breaker: bool,
}

impl<'a> Screen<'a> {
    pub fn new(pool: &'a Pool, tried: &'a [u64], now: u64) -> Self {
        let has_closed_breaker = pool.serving().any(|server| server.breaker.is_closed());
        Self { pool, tried, now, leniency: WhenExhausted::Fail, has_closed_breaker }
    }

    pub fn lenient(self, leniency: WhenExhausted) -> Self {
        Self { leniency, ..self }
    }

    pub fn heeds_limits(&self) -> bool {
        self.leniency == WhenExhausted::Fail
    }

    pub fn heeds_health(&self) -> bool {
        self.leniency != WhenExhausted::Any
    }

    pub fn heeds_breakers(&self) -> bool {
        self.heeds_health() && self.has_closed_breaker
    }

    pub fn is_in_rotation(&self, seat: &Seat) -> bool {
        let Seat { backend, state, .. } = seat;
        if !self.heeds_health() {
            return backend.is_enabled();
        }
        // One that only lingers is for the snapshots in which it was healthy.
        backend.is_usable() && (*state == ServerState::Healthy || backend.is_admitted())
    }

    /// Of several objections, the one that will last longest.
    pub fn objection(&self, seat: &Seat) -> Option<Skip> {
        let (backend, breaker) = (&seat.backend, &self.pool.forwarding.breaker);
        Some(if !self.is_in_rotation(seat) {
            match seat.state {
                ServerState::Pending => Skip::Pending,
                ServerState::Healthy | ServerState::Unhealthy => Skip::Unhealthy,
                ServerState::Draining => Skip::Draining,
                ServerState::Evicted => Skip::Evicted,
            }
        } else if seat.member.weight.is_zero() {
            Skip::ZeroWeight
        } else if self.tried.contains(&backend.key()) {
            Skip::AlreadyTried
        } else if self.heeds_breakers() && !backend.breaker.admits(self.now, breaker) {
            Skip::BreakerOpen
        } else if !self.heeds_limits() {
            return None;
        } else if seat.quota.is_some_and(|quota| backend.allowance.left(quota, self.now) == 0) {
            Skip::OutOfQuota
        } else if seat.max_connections.is_some_and(|limit| backend.in_flight() >= limit.get()) {
            Skip::Full
        } else {
            return None;
        })
    }

    /// Whether the server could take the request, now or once it has room.
    pub fn is_candidate(&self, seat: &Seat) -> bool {
        matches!(self.objection(seat), None | Some(Skip::Full))
    }

    /// What a strategy over `tier` is told. Members in `declined` are out too.
    pub fn conditions(&'a self, tier: &'a Tier, declined: &'a [usize]) -> impl Conditions {
        View { screen: self, seats: &tier.seats, declined }
    }
}

struct View<'a> {
    screen: &'a Screen<'a>,
    seats: &'a [usize],
    declined: &'a [usize],
}

impl View<'_> {
    fn seat(&self, member: usize) -> &Seat {
        &self.screen.pool.seats[self.seats[member]]
    }
}

impl Conditions for View<'_> {
    fn is_eligible(&self, member: usize) -> bool {
        !self.declined.contains(&member) && self.screen.objection(self.seat(member)).is_none()
    }

    fn in_flight(&self, member: usize) -> u32 {
        self.seat(member).backend.in_flight()
    }

    fn latency_ms(&self, member: usize) -> Option<f64> {
        self.seat(member).backend.load.latency_ms(self.screen.now)
    }
}
