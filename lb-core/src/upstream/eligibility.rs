//! The rule that says whether a server may take a request.
//!
//! Selection applies the rule to a server's live state, and the dashboard applies it to a
//! [`ServerView`]. Both supply only the facts, so the dashboard explains what selection does.

use crate::{
    balance::shares,
    model::{BreakerState, PoolView, ServerState, ServerView, Skip},
};

/// The facts that the rule needs. Each is asked for only if the earlier ones allow the request.
pub(super) trait ServerFacts {
    fn state(&self) -> ServerState;
    fn is_in_rotation(&self) -> bool;
    fn has_weight(&self) -> bool;
    fn was_tried(&self) -> bool;
    fn is_breaker_open(&self) -> bool;
    fn is_out_of_quota(&self) -> bool;
    fn is_full(&self) -> bool;
}

/// If several reasons apply, this returns the one that will last longest.
pub(super) fn check(server: &impl ServerFacts) -> Option<Skip> {
    Some(if !server.is_in_rotation() {
        match server.state() {
            ServerState::Pending => Skip::Pending,
            ServerState::Healthy | ServerState::Unhealthy => Skip::Unhealthy,
            ServerState::Draining => Skip::Draining,
            ServerState::Evicted => Skip::Evicted,
        }
    } else if !server.has_weight() {
        Skip::ZeroWeight
    } else if server.was_tried() {
        Skip::AlreadyTried
    } else if server.is_breaker_open() {
        Skip::BreakerOpen
    } else if server.is_out_of_quota() {
        Skip::OutOfQuota
    } else if server.is_full() {
        Skip::Full
    } else {
        return None;
    })
}

/// Why the server does not get its share of new requests, or `None` if it does.
pub fn skip_reason(server: &ServerView) -> Option<Skip> {
    check(server)
}

/// The share of the pool's requests that each of `servers` should get now. `None` if the pool's
/// strategy has no fixed shares.
pub fn expected_shares(pool: &PoolView, servers: &[ServerView]) -> Option<Vec<f64>> {
    let is_eligible = |server: &ServerView| skip_reason(server).is_none();
    let uses_backups = !servers.iter().any(|server| is_eligible(server) && !server.backup);
    let weight = |server: &ServerView| {
        if is_eligible(server) && server.backup == uses_backups { server.weight } else { 0.into() }
    };
    shares(pool.strategy.parse().ok()?, &pool.tuning, &Vec::from_iter(servers.iter().map(weight)))
}

impl ServerFacts for ServerView {
    fn state(&self) -> ServerState {
        self.state
    }

    fn is_in_rotation(&self) -> bool {
        self.state == ServerState::Healthy
    }

    fn has_weight(&self) -> bool {
        !self.weight.is_zero()
    }

    fn was_tried(&self) -> bool {
        false
    }

    /// A half-open breaker counts too, because a few trial requests are not a share.
    fn is_breaker_open(&self) -> bool {
        self.breaker != BreakerState::Closed
    }

    fn is_out_of_quota(&self) -> bool {
        self.quota_left == Some(0)
    }

    /// A server is full only for moments, so a view would already be out of date.
    fn is_full(&self) -> bool {
        false
    }
}
