//! Histograms, counters and sampling. Recording never makes a request wait.

mod counter;
mod histogram;
mod limits;
mod sampling;

pub(crate) use counter::{Counter, Gauge, Permit};
pub(crate) use histogram::{Histogram, micros};
pub use histogram::{HistogramSnapshot, HistogramTotals};
pub use limits::Limit;
pub(crate) use sampling::{RecentSamples, SampleLimiter};
