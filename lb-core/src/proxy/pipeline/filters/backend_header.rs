//! A pool's `backend_header`: names the server that responded in `X-Backend-Server`.

use http::{HeaderName, HeaderValue};

use super::filter::{Filter, FilterConfig};
use crate::proxy::pipeline::context::{RequestContext, ResponseContext};

static BACKEND_SERVER: HeaderName = HeaderName::from_static("x-backend-server");

pub(super) struct BackendHeader;

impl Filter for BackendHeader {
    fn build(config: &FilterConfig) -> Option<Self> {
        config.pool?.backend_header.then_some(Self)
    }

    fn on_response(&self, _request: &RequestContext, response: &mut ResponseContext) {
        if let Some(server) = response.server
            && let Ok(id) = HeaderValue::try_from(server.id().as_str())
        {
            response.headers.insert(&BACKEND_SERVER, id);
        }
    }
}
