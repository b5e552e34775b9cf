//! One worker's compiled filter chains.
//!
//! A chain is built when its route is first used. It is kept until the route, the pool's settings or
//! the global settings change. A new snapshot alone, as when a server joins, rebuilds nothing.

use std::{rc::Rc, sync::Arc};

use super::{
    chain::FilterChain,
    filter::{FilterConfig, Stage},
};
use crate::{
    config::ForwardingPolicy,
    proxy::{pipeline::rate_limiter::RateLimiter, settings::Settings},
    upstream::{CompiledRoute, RouteMatch},
};

pub(in crate::proxy::pipeline) struct FilterCache {
    settings: Arc<Settings>,
    rate_limiter: Arc<RateLimiter>,
    before_routing: Rc<FilterChain>,
    /// Indexed by the route, and then by the pool within the route's split. So the limits on routes
    /// and pools also bound this table.
    routes: Vec<Vec<Option<CachedChain>>>,
}

/// A chain, with the config that it was built from.
struct CachedChain {
    route: Option<Arc<CompiledRoute>>,
    pool: Arc<ForwardingPolicy>,
    chain: Rc<FilterChain>,
}

impl FilterCache {
    pub fn new(settings: &Arc<Settings>, rate_limiter: Arc<RateLimiter>) -> Self {
        let config =
            FilterConfig { settings, route: None, pool: None, rate_limiter: &rate_limiter };
        let before_routing = Rc::new(FilterChain::build(Stage::BeforeRouting, &config));
        Self { settings: settings.clone(), rate_limiter, before_routing, routes: Vec::new() }
    }

    /// Each request calls this first. If a reload has replaced the settings, it empties the cache.
    pub fn before_routing(&mut self, settings: &Arc<Settings>) -> Rc<FilterChain> {
        if !Arc::ptr_eq(settings, &self.settings) {
            *self = Self::new(settings, self.rate_limiter.clone());
        }
        self.before_routing.clone()
    }

    pub fn for_route(&mut self, found: &RouteMatch) -> Rc<FilterChain> {
        let pool = found.pool.shared_forwarding();
        let slot = grow_to(grow_to(&mut self.routes, found.route_index), found.split_index);
        if let Some(cached) = slot
            && cached.route.as_ref().map(Arc::as_ptr) == found.compiled.map(Arc::as_ptr)
            && Arc::ptr_eq(&cached.pool, pool)
        {
            return cached.chain.clone();
        }
        let config = FilterConfig {
            settings: &self.settings,
            route: found.route(),
            pool: Some(pool),
            rate_limiter: &self.rate_limiter,
        };
        let chain = Rc::new(FilterChain::build(Stage::AfterRouting, &config));
        *slot = Some(CachedChain {
            route: found.compiled.cloned(),
            pool: pool.clone(),
            chain: chain.clone(),
        });
        chain
    }
}

/// Returns the item at `index`, after growing the list if it is too short.
fn grow_to<T: Default>(items: &mut Vec<T>, index: usize) -> &mut T {
    if items.len() <= index {
        items.resize_with(index + 1, T::default);
    }
    &mut items[index]
}
