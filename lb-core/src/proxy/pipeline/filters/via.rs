//! A pool's `via: false`: the balancer does not name itself in `Via`.
//!
//! It counts the hop in `CDN-Loop` (RFC 8586) instead, so that a loop is still found.

use std::ops::ControlFlow;

use http::{HeaderName, HeaderValue, header::VIA};

use super::filter::{Filter, FilterConfig};
use crate::{
    http::{forwarded::MAX_HOPS, headers::list_items, request::RequestError},
    proxy::{
        error::ProxyError,
        pipeline::{context::RequestContext, local_response::LocalResponse},
    },
};

static CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
const OWN_NAME: &str = "steelyard";

pub(super) struct OmitVia;

impl Filter for OmitVia {
    fn build(config: &FilterConfig) -> Option<Self> {
        (!config.pool?.adds_via).then_some(Self)
    }

    async fn on_request(&self, request: &mut RequestContext<'_>) -> ControlFlow<LocalResponse> {
        let headers = request.head.headers_mut();
        let own_hops = list_items(headers, &CDN_LOOP).filter(|&hop| hop == OWN_NAME.as_bytes());
        if own_hops.count() >= MAX_HOPS {
            return ControlFlow::Break(ProxyError::from(RequestError::Loop).into());
        }
        headers.append(&CDN_LOOP, HeaderValue::from_static(OWN_NAME));
        // By now `Via` is one line, and this balancer's hop is the last in it.
        let earlier_hops = headers.remove(VIA).and_then(|hops| {
            let end = hops.as_bytes().iter().rposition(|&byte| byte == b',')?;
            HeaderValue::from_bytes(&hops.as_bytes()[..end]).ok()
        });
        headers.extend(earlier_hops.map(|hops| (VIA, hops)));
        ControlFlow::Continue(())
    }
}
