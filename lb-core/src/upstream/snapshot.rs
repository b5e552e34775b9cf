//! The routes and pools as proxy workers read them: immutable, and replaced whole on a change.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

use super::Pool;
use crate::{
    balance::{Eligible, Member, Picker},
    config::{Route, RouteRequest, Timeouts},
    model::{Labels, PoolName, StrategyName, Tuning},
};

#[derive(Default)]
pub struct Snapshot {
    ways: Vec<Arc<Way>>,
    pools: BTreeMap<PoolName, Arc<Pool>>,
    default_pool: PoolName,
    longest_request_head: Duration,
    routes_by_header: bool,
}

/// A route, and where its split stands. It lasts for as long as the route stays as it is.
pub(crate) struct Way {
    pub route: Route,
    pools: Vec<PoolName>,
    split: Option<Picker>,
}

/// Where a request goes.
pub struct Destination<'a> {
    pub pool: &'a Arc<Pool>,
    /// `None` if it matched none.
    pub route: Option<&'a Route>,
    pub timeouts: Timeouts,
}

impl Way {
    pub fn new(route: &Route) -> Arc<Self> {
        let member = |(pool, weight): (&PoolName, _)| Member {
            name: pool.as_str().into(),
            weight,
            labels: Labels::default(),
        };
        let members: Vec<_> = route.pools().map(member).collect();
        let smooth = |members| {
            Picker::new(StrategyName::SmoothWeightedRoundRobin, &Tuning::default(), members, 0)
        };
        Arc::new(Self {
            route: route.clone(),
            pools: route.pools().map(|(pool, _)| pool.clone()).collect(),
            split: Some(members).filter(|members| members.len() > 1).and_then(smooth),
        })
    }
}

impl Snapshot {
    pub(crate) fn new(ways: Vec<Arc<Way>>, pools: BTreeMap<PoolName, Arc<Pool>>) -> Self {
        let routes_by_header = ways.iter().any(|way| way.route.has_header_rules());
        let mut snapshot = Self { ways, pools, routes_by_header, ..Self::default() };
        let routed = snapshot.ways.iter().flat_map(|way| {
            way.pools.iter().filter_map(|name| snapshot.to(name, Some(&way.route)))
        });
        let limits = routed.chain(snapshot.to(&snapshot.default_pool, None));
        let longest = limits.map(|destination| destination.timeouts.request_head).max();
        snapshot.longest_request_head = longest.unwrap_or(Timeouts::default().request_head);
        snapshot
    }

    /// Follows the first route that matches, or else leads to pool `default`. `None` if the pool
    /// does not exist.
    pub fn route(&self, request: &RouteRequest, now: Instant) -> Option<Destination<'_>> {
        let Some(index) = Route::first_match(self.ways.iter().map(|way| &way.route), request)
        else {
            return self.to(&self.default_pool, None);
        };
        let way = &self.ways[index];
        let share = way.split.as_ref().and_then(|split| self.share(way, split, request, now));
        self.to(way.pools.get(share.unwrap_or(0))?, Some(&way.route))
    }

    pub fn pool(&self, name: &PoolName) -> Option<&Arc<Pool>> {
        self.pools.get(name)
    }

    /// How long to wait for a request head, whose route is not known until it has come.
    pub fn longest_request_head(&self) -> Duration {
        self.longest_request_head
    }

    /// Whether any route has a condition on a header.
    pub fn routes_by_header(&self) -> bool {
        self.routes_by_header
    }

    /// A sticky client stays with its pool. A pool with no healthy server passes its share to the
    /// others, so a canary that dies fails no one.
    fn share(
        &self,
        way: &Way,
        split: &Picker,
        request: &RouteRequest,
        now: Instant,
    ) -> Option<usize> {
        let pool = |index: usize| self.pools.get(&way.pools[index]);
        let holds_client = |pool: &Arc<Pool>| {
            pool.pin(request.headers, SystemTime::now).is_some_and(|pin| pool.honours(pin, now))
        };
        let among = |fits: &dyn Fn(&Arc<Pool>) -> bool| {
            split.pick(&Eligible(|index| pool(index).is_some_and(fits)), None, None)
        };
        ((0..way.pools.len()).find(|&index| pool(index).is_some_and(holds_client)))
            .or_else(|| among(&|pool| pool.has_usable_server()))
            .or_else(|| among(&|_| true))
    }

    fn to<'a>(&'a self, pool: &PoolName, route: Option<&'a Route>) -> Option<Destination<'a>> {
        let pool = self.pools.get(pool)?;
        let own = route.and_then(|route| route.timeouts);
        let timeouts = pool.forwarding().timeouts;
        Some(Destination { pool, route, timeouts: own.map_or(timeouts, |own| own.over(timeouts)) })
    }
}
