//! What is recorded about requests: counters, the request sample and the access log.

pub(crate) mod access_log;
pub(crate) mod counters;
pub(crate) mod recorder;
pub(crate) mod sampler;
