//! A route's `strip_prefix`: removes the route's `path` from the request.

use std::ops::ControlFlow;

use super::filter::{Filter, FilterConfig};
use crate::{
    config::PathPrefix,
    proxy::{
        error::ProxyError,
        pipeline::{context::RequestContext, local_response::LocalResponse},
    },
};

pub(super) struct StripPrefix(PathPrefix);

impl Filter for StripPrefix {
    fn build(config: &FilterConfig) -> Option<Self> {
        let prefix = config.route?.stripped_prefix()?;
        // The prefix `/` is empty, so there is nothing to remove.
        (!prefix.escaped().is_empty()).then(|| Self(prefix.clone()))
    }

    async fn on_request(&self, request: &mut RequestContext<'_>) -> ControlFlow<LocalResponse> {
        match request.head.strip_prefix(&self.0) {
            Ok(()) => ControlFlow::Continue(()),
            Err(error) => ControlFlow::Break(ProxyError::from(error).into()),
        }
    }
}
