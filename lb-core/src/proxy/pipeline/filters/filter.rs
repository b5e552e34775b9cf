//! The interface of a filter.

use std::{ops::ControlFlow, sync::Arc};

use crate::{
    config::{ForwardingPolicy, Route},
    proxy::{
        pipeline::{
            context::{RequestContext, ResponseContext},
            local_response::LocalResponse,
            rate_limiter::RateLimiter,
        },
        settings::Settings,
    },
};

/// When a filter sees the request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// The filter applies to every request, and its config has no route or pool.
    BeforeRouting,
    AfterRouting,
}

/// Everything that a filter can be built from.
pub(super) struct FilterConfig<'a> {
    pub settings: &'a Settings,
    /// `None` before routing, and for a request that matches no route.
    pub route: Option<&'a Route>,
    /// The settings of the request's pool. `None` before routing.
    pub pool: Option<&'a ForwardingPolicy>,
    pub rate_limiter: &'a Arc<RateLimiter>,
}

/// Each worker builds its own instance of a filter for each route and pool, and builds it again when
/// the config changes. State that all workers share must come from the [`FilterConfig`].
pub(super) trait Filter: Sized {
    const STAGE: Stage = Stage::AfterRouting;

    /// Returns `None` if the config does not turn the filter on.
    fn build(config: &FilterConfig) -> Option<Self>;

    /// May edit the request. Breaks with a response if the request must go no further.
    async fn on_request(&self, _request: &mut RequestContext<'_>) -> ControlFlow<LocalResponse> {
        ControlFlow::Continue(())
    }

    /// May edit the response. It is also called for a local response, even if an earlier filter made
    /// that response and this filter never saw the request.
    fn on_response(&self, _request: &RequestContext, _response: &mut ResponseContext) {}
}
