//! `rate_limit`, at the top of the config and on a route: answers 429 when a limit is exceeded.

use std::{ops::ControlFlow, sync::Arc};

use super::filter::{Filter, FilterConfig};
use crate::{
    config,
    model::RouteId,
    proxy::{
        error::ProxyError,
        pipeline::{
            context::RequestContext,
            local_response::LocalResponse,
            rate_limiter::{Caller, RateLimiter},
        },
    },
};

/// One filter holds both the global and the route's limits, so that a request which one limit
/// refuses counts against none of the others.
pub(super) struct RateLimit {
    limiter: Arc<RateLimiter>,
    /// Each limit, with the id of its route if it is not global.
    limits: Vec<(Option<RouteId>, config::RateLimit)>,
}

impl Filter for RateLimit {
    fn build(config: &FilterConfig) -> Option<Self> {
        let mut limits =
            Vec::from_iter(config.settings.rate_limit.iter().map(|limit| (None, limit.clone())));
        if let Some(route) = config.route
            && let Some(own) = &route.rate_limit
        {
            limits.extend(own.iter().map(|limit| (route.id.clone(), limit.clone())));
        }
        (!limits.is_empty()).then(|| Self { limiter: config.rate_limiter.clone(), limits })
    }

    async fn on_request(&self, request: &mut RequestContext<'_>) -> ControlFlow<LocalResponse> {
        let limits = self.limits.iter().map(|(route, limit)| (route.as_ref(), limit));
        let caller = Caller { address: request.client.ip(), headers: request.head.headers() };
        match self.limiter.admit(limits, &caller, request.received_at) {
            Ok(()) => ControlFlow::Continue(()),
            Err(wait) => ControlFlow::Break(ProxyError::rate_limited(wait).into()),
        }
    }
}
