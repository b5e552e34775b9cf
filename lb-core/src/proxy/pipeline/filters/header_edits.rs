//! A route's `request_headers` and `response_headers`: sets and removes headers.

use std::{ops::ControlFlow, sync::Arc};

use http::header::HOST;

use super::filter::{Filter, FilterConfig};
use crate::{
    config::{self, HostHeader},
    proxy::pipeline::{
        context::{RequestContext, ResponseContext},
        local_response::LocalResponse,
    },
};

pub(super) struct HeaderEdits {
    request: Option<config::HeaderEdits>,
    response: Option<Arc<config::HeaderEdits>>,
}

impl Filter for HeaderEdits {
    fn build(config: &FilterConfig) -> Option<Self> {
        let route = config.route?;
        let (request, response) = (route.request_headers.clone(), route.response_headers.clone());
        (request.is_some() || response.is_some()).then_some(Self { request, response })
    }

    async fn on_request(&self, request: &mut RequestContext<'_>) -> ControlFlow<LocalResponse> {
        if let Some(edits) = &self.request {
            edits.apply(request.head.headers_mut());
            // A `Host` that the route sets overrides the pool's `host_header`.
            if edits.sets(&HOST) {
                request.head.host_header = HostHeader::Client;
            }
        }
        ControlFlow::Continue(())
    }

    /// Only servers' responses are edited, and not the balancer's own.
    fn on_response(&self, _request: &RequestContext, response: &mut ResponseContext) {
        if let (Some(edits), Some(_)) = (&self.response, response.server) {
            edits.apply(response.headers);
        }
    }
}
