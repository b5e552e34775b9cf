//! The order of the filters, and the chain of those that one route uses.

use std::ops::ControlFlow;

use super::filter::{Filter, FilterConfig, Stage};
use crate::proxy::pipeline::{
    context::{RequestContext, ResponseContext},
    local_response::LocalResponse,
};

/// Defines `AnyFilter`, an enum with one variant for each filter. Unlike a trait object, an enum can
/// call an async method without allocating its future.
macro_rules! filters {
    ($($module:ident::$filter:ident,)*) => {
        enum AnyFilter {
            $($filter(super::$module::$filter),)*
        }

        impl AnyFilter {
            fn build_all(stage: Stage, config: &FilterConfig) -> Box<[Self]> {
                [$(build(stage, config).map(Self::$filter),)*].into_iter().flatten().collect()
            }

            async fn on_request(&self, request: &mut RequestContext<'_>) -> ControlFlow<LocalResponse> {
                match self {
                    $(Self::$filter(filter) => filter.on_request(request).await,)*
                }
            }

            fn on_response(&self, request: &RequestContext, response: &mut ResponseContext) {
                match self {
                    $(Self::$filter(filter) => filter.on_response(request, response),)*
                }
            }
        }
    };
}

// A request passes the filters from top to bottom, and its response from bottom to top.
filters! {
    https_redirect::HttpsRedirect,
    // Above the header edits, so that they can remove neither the request's cookie nor the new one.
    sticky_cookie::StickyCookie,
    // Above the header edits, so that a limit by header sees what the client sent.
    rate_limit::RateLimit,
    strip_prefix::StripPrefix,
    // Above the header edits, so that a route can still set its own `Via`.
    via::OmitVia,
    header_edits::HeaderEdits,
    // Below the header edits, so that they can remove its header.
    backend_header::BackendHeader,
}

fn build<F: Filter>(stage: Stage, config: &FilterConfig) -> Option<F> {
    (F::STAGE == stage).then(|| F::build(config)).flatten()
}

/// The filters of one stage that one route uses, in order.
pub(in crate::proxy::pipeline) struct FilterChain(Box<[AnyFilter]>);

impl FilterChain {
    pub(super) fn build(stage: Stage, config: &FilterConfig) -> Self {
        Self(AnyFilter::build_all(stage, config))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Stops at the first filter that answers the request by itself, and returns that response.
    pub async fn on_request(
        &self,
        request: &mut RequestContext<'_>,
    ) -> Result<(), Box<LocalResponse>> {
        for filter in &self.0 {
            if let ControlFlow::Break(response) = filter.on_request(request).await {
                return Err(Box::new(response));
            }
        }
        Ok(())
    }

    pub fn on_response(&self, request: &RequestContext, response: &mut ResponseContext) {
        self.0.iter().rev().for_each(|filter| filter.on_response(request, response));
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}
