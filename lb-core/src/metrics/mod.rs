//! Histograms, counters and sampling. Recording never makes a request wait.

mod histogram;
mod sampling;

pub(crate) use histogram::{Histogram, micros};
pub use histogram::{HistogramSnapshot, HistogramTotals};
pub(crate) use sampling::{RecentSamples, SampleLimiter};
