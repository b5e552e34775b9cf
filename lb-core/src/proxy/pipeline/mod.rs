//! The steps of one request.

pub(crate) mod attempt;
pub(crate) mod context;
pub(crate) mod forward;
pub(crate) mod handler;
pub(crate) mod rate_limiter;
pub(crate) mod request_body;
pub(crate) mod response_body;
pub(crate) mod tunnel;
