//! The routes and pools as proxy workers read them: immutable, and replaced as a whole
//! on every change.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

use super::Pool;
use crate::{
    balance::{EligibilityOnly, Member, Picker},
    config::{Route, RouteRequest, Timeouts},
    model::{Labels, PoolName, StrategyName, Tuning},
};

#[derive(Default)]
pub struct Snapshot {
    routes: Vec<Arc<CompiledRoute>>,
    pools: BTreeMap<PoolName, Arc<Pool>>,
    default_pool: PoolName,
    max_request_head_timeout: Duration,
    has_header_rules: bool,
}

/// A route with the state of its traffic split. It is reused until the route changes.
pub(crate) struct CompiledRoute {
    pub route: Route,
    pools: Vec<PoolName>,
    split: Option<Picker>,
}

/// The result of routing: where a request goes.
pub struct RouteMatch<'a> {
    pub pool: &'a Arc<Pool>,
    /// The route's timeouts, or else the pool's.
    pub timeouts: Timeouts,
    pub(crate) compiled: Option<&'a Arc<CompiledRoute>>,
    /// The route's position in the table. If no route matched, it is the number of routes.
    pub(crate) route_index: usize,
    /// The pool's position in the route's split, or 0 if there is no split.
    pub(crate) split_index: usize,
}

impl<'a> RouteMatch<'a> {
    /// `None` if no route matched.
    pub fn route(&self) -> Option<&'a Route> {
        self.compiled.map(|compiled| &compiled.route)
    }
}

impl CompiledRoute {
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
    pub(crate) fn new(
        routes: Vec<Arc<CompiledRoute>>,
        pools: BTreeMap<PoolName, Arc<Pool>>,
    ) -> Self {
        let has_header_rules = routes.iter().any(|compiled| compiled.route.has_header_rules());
        let mut snapshot = Self { routes, pools, has_header_rules, ..Self::default() };
        let routed = snapshot.routes.iter().enumerate().flat_map(|(route_index, compiled)| {
            (0..compiled.pools.len()).map(move |split_index| (route_index, split_index))
        });
        let all = routed.chain([(snapshot.routes.len(), 0)]);
        let matches = all
            .filter_map(|(route_index, split_index)| snapshot.match_at(route_index, split_index));
        let longest = matches.map(|found| found.timeouts.request_head).max();
        snapshot.max_request_head_timeout = longest.unwrap_or(Timeouts::default().request_head);
        snapshot
    }

    /// Finds the first route that matches. If none does, the request goes to the pool `default`.
    /// Returns `None` if the chosen pool does not exist.
    pub fn match_route(&self, request: &RouteRequest, now: Instant) -> Option<RouteMatch<'_>> {
        let routes = self.routes.iter().map(|compiled| &compiled.route);
        let route_index = Route::first_match(routes, request).unwrap_or(self.routes.len());
        let split_index = self
            .routes
            .get(route_index)
            .and_then(|compiled| self.pick_split(compiled, compiled.split.as_ref()?, request, now));
        self.match_at(route_index, split_index.unwrap_or(0))
    }

    pub fn pool(&self, name: &PoolName) -> Option<&Arc<Pool>> {
        self.pools.get(name)
    }

    /// The longest `request_head` timeout of any route. It applies while a head is being read,
    /// because the route is not known until the head is complete.
    pub fn max_request_head_timeout(&self) -> Duration {
        self.max_request_head_timeout
    }

    /// Whether any route has a condition on a header.
    pub fn has_header_rules(&self) -> bool {
        self.has_header_rules
    }

    /// Picks a pool of a split. A sticky client stays with its pool. A pool with no healthy server
    /// passes its share to the others, so a canary that dies fails no request.
    fn pick_split(
        &self,
        compiled: &CompiledRoute,
        split: &Picker,
        request: &RouteRequest,
        now: Instant,
    ) -> Option<usize> {
        let pool = |index: usize| self.pools.get(&compiled.pools[index]);
        let holds_client = |pool: &Arc<Pool>| {
            pool.affinity(request.headers, SystemTime::now)
                .is_some_and(|affinity| pool.can_honour(affinity, now))
        };
        let among = |fits: &dyn Fn(&Arc<Pool>) -> bool| {
            split.pick(&EligibilityOnly(|index| pool(index).is_some_and(fits)), None, None)
        };
        ((0..compiled.pools.len()).find(|&index| pool(index).is_some_and(holds_client)))
            .or_else(|| among(&|pool| pool.has_usable_server()))
            .or_else(|| among(&|_| true))
    }

    fn match_at(&self, route_index: usize, split_index: usize) -> Option<RouteMatch<'_>> {
        let compiled = self.routes.get(route_index);
        let name = compiled
            .map_or(Some(&self.default_pool), |compiled| compiled.pools.get(split_index))?;
        let pool = self.pools.get(name)?;
        let of_pool = pool.forwarding().timeouts;
        let of_route = compiled.and_then(|compiled| compiled.route.timeouts);
        let timeouts = of_route.map_or(of_pool, |of_route| of_route.over(of_pool));
        Some(RouteMatch { pool, timeouts, compiled, route_index, split_index })
    }
}
