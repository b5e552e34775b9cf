//! Applies the eligibility rule to a pool's members, for one request at one moment.

use super::{Pool, Tier};
use crate::{
    balance::MemberState,
    model::{ServerState, Skip, WhenExhausted},
    upstream::PoolMember,
    upstream::eligibility::{self, ServerFacts},
};

#[derive(Clone, Copy)]
pub(super) struct EligibilityFilter<'a> {
    pub pool: &'a Pool,
    tried: &'a [u64],
    /// The time in milliseconds, on the pool's clock.
    pub now: u64,
    /// Which checks are skipped: none for `Fail`, limits for `Healthy`, and health too for `Any`.
    pub fallback: WhenExhausted,
    /// If no usable server has a closed breaker, breakers are ignored: a failing server is better
    /// than none.
    has_closed_breaker: bool,
}

impl<'a> EligibilityFilter<'a> {
    pub fn new(pool: &'a Pool, tried: &'a [u64], now: u64) -> Self {
        let has_closed_breaker = pool.serving().any(|server| server.breaker.is_closed());
        Self { pool, tried, now, fallback: WhenExhausted::Fail, has_closed_breaker }
    }

    pub fn with_fallback(self, fallback: WhenExhausted) -> Self {
        Self { fallback, ..self }
    }

    pub fn checks_limits(&self) -> bool {
        self.fallback == WhenExhausted::Fail
    }

    pub fn checks_health(&self) -> bool {
        self.fallback != WhenExhausted::Any
    }

    pub fn checks_breakers(&self) -> bool {
        self.checks_health() && self.has_closed_breaker
    }

    pub fn is_in_rotation(&self, member: &PoolMember) -> bool {
        let PoolMember { backend, state, .. } = member;
        if !self.checks_health() {
            return backend.is_last_resort();
        }
        // A server that a reload has removed is usable only in snapshots where it was healthy.
        backend.is_usable() && (*state == ServerState::Healthy || backend.is_healthy())
    }

    /// Why `member` may not take the request, or `None` if it may.
    pub fn skip_reason(&self, member: &PoolMember) -> Option<Skip> {
        eligibility::check(&LiveFacts { filter: self, member })
    }

    /// Whether the server could take the request, now or once it has room.
    pub fn is_candidate(&self, member: &PoolMember) -> bool {
        matches!(self.skip_reason(member), None | Some(Skip::Full))
    }

    /// Answers the strategy's questions about `tier`. Members in `declined` count as ineligible.
    pub fn member_state(&'a self, tier: &'a Tier, declined: &'a [usize]) -> impl MemberState {
        TierState { filter: self, indexes: &tier.indexes, declined }
    }
}

struct LiveFacts<'a> {
    filter: &'a EligibilityFilter<'a>,
    member: &'a PoolMember,
}

impl ServerFacts for LiveFacts<'_> {
    fn state(&self) -> ServerState {
        self.member.state
    }

    fn is_in_rotation(&self) -> bool {
        self.filter.is_in_rotation(self.member)
    }

    fn has_weight(&self) -> bool {
        !self.member.candidate.weight.is_zero()
    }

    fn was_tried(&self) -> bool {
        self.filter.tried.contains(&self.member.backend.key())
    }

    fn is_breaker_open(&self) -> bool {
        let Self { filter, member } = self;
        filter.checks_breakers()
            && !member.backend.breaker.admits(filter.now, &filter.pool.forwarding.breaker)
    }

    fn is_out_of_quota(&self) -> bool {
        let Self { filter, member } = self;
        filter.checks_limits()
            && member
                .quota
                .is_some_and(|quota| member.backend.quota.remaining(quota, filter.now) == 0)
    }

    fn is_full(&self) -> bool {
        let Self { filter, member } = self;
        filter.checks_limits()
            && member.max_connections.is_some_and(|limit| member.backend.in_flight() >= limit.get())
    }
}

struct TierState<'a> {
    filter: &'a EligibilityFilter<'a>,
    indexes: &'a [usize],
    declined: &'a [usize],
}

impl TierState<'_> {
    fn member(&self, member: usize) -> &PoolMember {
        &self.filter.pool.members[self.indexes[member]]
    }
}

impl MemberState for TierState<'_> {
    fn is_eligible(&self, member: usize) -> bool {
        !self.declined.contains(&member) && self.filter.skip_reason(self.member(member)).is_none()
    }

    fn in_flight(&self, member: usize) -> u32 {
        self.member(member).backend.in_flight()
    }

    fn latency_ms(&self, member: usize) -> Option<f64> {
        self.member(member).backend.load.latency_ms(self.filter.now)
    }
}
