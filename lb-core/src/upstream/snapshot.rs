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
    balance::{Eligible, Member, Picker},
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

/// Where a request goes.
pub struct Destination<'a> {
    pub pool: &'a Arc<Pool>,
    /// `None` if no route matched.
    pub route: Option<&'a Route>,
    pub timeouts: Timeouts,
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
        let routed = snapshot.routes.iter().flat_map(|compiled| {
            compiled
                .pools
                .iter()
                .filter_map(|name| snapshot.destination(name, Some(&compiled.route)))
        });
        let limits = routed.chain(snapshot.destination(&snapshot.default_pool, None));
        let longest = limits.map(|destination| destination.timeouts.request_head).max();
        snapshot.max_request_head_timeout = longest.unwrap_or(Timeouts::default().request_head);
        snapshot
    }

    /// Finds the first route that matches. If none does, the request goes to the pool `default`.
    /// Returns `None` if the chosen pool does not exist.
    pub fn route(&self, request: &RouteRequest, now: Instant) -> Option<Destination<'_>> {
        let Some(index) =
            Route::first_match(self.routes.iter().map(|compiled| &compiled.route), request)
        else {
            return self.destination(&self.default_pool, None);
        };
        let compiled = &self.routes[index];
        let pick_split = compiled
            .split
            .as_ref()
            .and_then(|split| self.pick_split(compiled, split, request, now));
        self.destination(compiled.pools.get(pick_split.unwrap_or(0))?, Some(&compiled.route))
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
            split.pick(&Eligible(|index| pool(index).is_some_and(fits)), None, None)
        };
        ((0..compiled.pools.len()).find(|&index| pool(index).is_some_and(holds_client)))
            .or_else(|| among(&|pool| pool.has_usable_server()))
            .or_else(|| among(&|_| true))
    }

    fn destination<'a>(
        &'a self,
        pool: &PoolName,
        route: Option<&'a Route>,
    ) -> Option<Destination<'a>> {
        let pool = self.pools.get(pool)?;
        let own = route.and_then(|route| route.timeouts);
        let timeouts = pool.forwarding().timeouts;
        Some(Destination { pool, route, timeouts: own.map_or(timeouts, |own| own.over(timeouts)) })
    }
}
