//! Records what happens to requests: in counters, in a sample for the dashboard, and in the access log.
//!
//! The pipeline and `l4` report to a [`RequestRecorder`], which writes to all three.

mod access_log;
mod counters;
mod log_entry;
mod recorder;
mod sampler;
mod sinks;

pub use access_log::AccessRecord;
pub(super) use access_log::MAX_QUEUED_RECORDS;
pub(super) use counters::WorkerCounters;
pub(super) use log_entry::RecordedBytes;
pub(super) use recorder::{RequestRecorder, ResponseRecorder};
pub(super) use sampler::RequestSampler;
pub(super) use sinks::Telemetry;
