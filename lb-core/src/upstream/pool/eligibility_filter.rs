//! Applies the eligibility rule to a pool's members, for one request at one moment.

use super::{Pool, Tier};
use crate::{
    balance::MemberState,
    model::{ServerState, Skip},
    upstream::PoolMember,
    upstream::{
        eligibility::{self, ServerFacts},
        queue::Unclaimed,
    },
};

/// One step of the search for a server. Later steps are less strict.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Scope {
    pub servers: Servers,
    /// Whether `max_connections` and quotas apply.
    pub checks_limits: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Servers {
    Healthy,
    /// Those that are out of rotation only because they have timed out.
    Slow,
    /// Every server that is still probed, for `when_exhausted: any`.
    Any,
}

#[derive(Clone, Copy)]
pub(super) struct EligibilityFilter<'a> {
    pub pool: &'a Pool,
    tried: &'a [u64],
    /// A server that an earlier request is waiting for counts as full.
    unclaimed: &'a Unclaimed,
    /// The time in milliseconds, on the pool's clock.
    pub now: u64,
    pub scope: Scope,
    /// If no usable server has a closed breaker, breakers are ignored: a failing server is better
    /// than none.
    has_closed_breaker: bool,
}

impl<'a> EligibilityFilter<'a> {
    /// A filter that applies every check.
    pub fn new(pool: &'a Pool, tried: &'a [u64], now: u64) -> Self {
        let has_closed_breaker = pool.serving().any(|server| server.breaker.is_closed());
        let scope = Scope { servers: Servers::Healthy, checks_limits: true };
        Self { pool, tried, unclaimed: &Unclaimed::All, now, scope, has_closed_breaker }
    }

    pub fn with_scope(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    pub fn with_unclaimed(self, unclaimed: &'a Unclaimed) -> Self {
        Self { unclaimed, ..self }
    }

    pub fn checks_limits(&self) -> bool {
        self.scope.checks_limits
    }

    pub fn checks_health(&self) -> bool {
        self.scope.servers == Servers::Healthy
    }

    pub fn checks_breakers(&self) -> bool {
        self.checks_health() && self.has_closed_breaker
    }

    pub fn is_in_rotation(&self, member: &PoolMember) -> bool {
        let PoolMember { backend, state, .. } = member;
        match self.scope.servers {
            // A server that a reload has removed is usable only in snapshots where it was healthy.
            Servers::Healthy => {
                backend.is_usable() && (*state == ServerState::Healthy || backend.is_healthy())
            }
            Servers::Slow => member.is_slow(),
            Servers::Any => backend.is_last_resort(),
        }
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
            && member.max_connections.is_some_and(|limit| {
                member.backend.in_flight() >= limit.get()
                    || !filter.unclaimed.contains(member.backend.key())
            })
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
