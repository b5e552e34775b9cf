//! The routes and pools as proxy workers read them: immutable, and replaced whole on a change.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::Pool;
use crate::{
    config::{Route, Timeouts},
    model::PoolName,
};

#[derive(Default)]
pub struct Snapshot {
    routes: Arc<[Route]>,
    pools: BTreeMap<PoolName, Arc<Pool>>,
    default_pool: PoolName,
    longest_request_head: Duration,
}

impl Snapshot {
    pub(super) fn new(routes: Arc<[Route]>, pools: BTreeMap<PoolName, Arc<Pool>>) -> Self {
        let mut snapshot = Self { routes, pools, ..Self::default() };
        let ways = snapshot.routes.iter().map(Some).chain([None]);
        let limits = ways.filter_map(|route| snapshot.follow(route)).map(|(_, t)| t.request_head);
        snapshot.longest_request_head = limits.max().unwrap_or(Timeouts::default().request_head);
        snapshot
    }

    /// The pool of the first route that matches, or else `default`, and the timeouts that apply.
    pub fn route(&self, authority: &str, path: &str) -> Option<(&Arc<Pool>, Timeouts)> {
        self.follow(self.routes.iter().find(|route| route.matches(authority, path)))
    }

    /// How long to wait for a request head, whose route is not known until it has come.
    pub fn longest_request_head(&self) -> Duration {
        self.longest_request_head
    }

    fn follow(&self, route: Option<&Route>) -> Option<(&Arc<Pool>, Timeouts)> {
        let pool = self.pools.get(route.map_or(&self.default_pool, |route| &route.pool))?;
        let own = route.and_then(|route| route.timeouts);
        let timeouts = pool.forwarding().timeouts;
        Some((pool, own.map_or(timeouts, |own| own.over(timeouts))))
    }
}
