//! Deprecated methods of the types in [`crate::upstream`].

use std::{
    net::SocketAddr,
    time::{Duration, SystemTime},
};

use http::{HeaderMap, HeaderValue};
use tokio::time::Instant;

use crate::{
    config::{AddressDenied, RouteRequest},
    metrics::HistogramSnapshot,
    upstream::{Affinity, Backend, Pool, Snapshot},
};

impl Backend {
    #[deprecated(note = "use `histogram`")]
    pub fn reading(&self) -> HistogramSnapshot {
        self.histogram()
    }

    #[deprecated(note = "use `check_address`")]
    pub fn may_be_at(&self, address: SocketAddr) -> Result<(), AddressDenied> {
        self.check_address(address)
    }

    #[deprecated(note = "use `resolves_to`")]
    pub fn is_at(&self, address: SocketAddr) -> bool {
        self.resolves_to(address)
    }

    #[deprecated(note = "use `can_reuse`")]
    pub fn is_still_at(&self, address: SocketAddr) -> bool {
        self.can_reuse(address)
    }

    #[deprecated(note = "use `set_addresses`")]
    pub fn resolved(&self, found: Vec<SocketAddr>) -> bool {
        self.set_addresses(found)
    }

    #[deprecated(note = "use `mark_unreachable`")]
    pub fn trip(&self, reason: String) {
        self.mark_unreachable(reason);
    }

    #[deprecated(note = "use `wait_unreachable`")]
    pub async fn tripped(&self) -> String {
        self.wait_unreachable().await
    }
}

impl Pool {
    #[deprecated(note = "use `affinity`")]
    pub fn pin(&self, headers: &HeaderMap, clock: impl Fn() -> SystemTime) -> Option<Affinity> {
        self.affinity(headers, clock)
    }

    #[deprecated(note = "use `affinity_cookie`")]
    pub fn cookie(
        &self,
        served_by: &Backend,
        pin: Option<Affinity>,
        now: Instant,
        clock: impl Fn() -> SystemTime,
    ) -> Option<HeaderValue> {
        self.affinity_cookie(served_by, pin, now, clock)
    }
}

impl Snapshot {
    #[deprecated(note = "use `match_route`")]
    #[expect(deprecated, reason = "the released signature names a deprecated type")]
    pub fn route(
        &self,
        request: &RouteRequest,
        now: Instant,
    ) -> Option<super::registry::Destination<'_>> {
        let found = self.match_route(request, now)?;
        Some(super::registry::Destination {
            pool: found.pool,
            route: found.route(),
            timeouts: found.timeouts,
        })
    }

    #[deprecated(note = "use `max_request_head_timeout`")]
    pub fn longest_request_head(&self) -> Duration {
        self.max_request_head_timeout()
    }

    #[deprecated(note = "use `has_header_rules`")]
    pub fn routes_by_header(&self) -> bool {
        self.has_header_rules()
    }
}
