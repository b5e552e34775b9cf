//! A pool's `sticky`: keeps a client on one server, by a signed cookie.

use std::{ops::ControlFlow, time::SystemTime};

use http::header::SET_COOKIE;

use super::filter::{Filter, FilterConfig};
use crate::proxy::pipeline::{
    context::{RequestContext, ResponseContext},
    local_response::LocalResponse,
};

pub(super) struct StickyCookie;

impl Filter for StickyCookie {
    fn build(config: &FilterConfig) -> Option<Self> {
        config.pool?.sticky.is_some().then_some(Self)
    }

    async fn on_request(&self, request: &mut RequestContext<'_>) -> ControlFlow<LocalResponse> {
        request.affinity =
            request.pool.and_then(|pool| pool.affinity(request.head.headers(), SystemTime::now));
        ControlFlow::Continue(())
    }

    fn on_response(&self, request: &RequestContext, response: &mut ResponseContext) {
        if let (Some(pool), Some(server)) = (request.pool, response.server)
            && let Some(cookie) =
                pool.affinity_cookie(server, request.affinity, response.now, SystemTime::now)
        {
            response.headers.append(SET_COOKIE, cookie);
        }
    }
}
