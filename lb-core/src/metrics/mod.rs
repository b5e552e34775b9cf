//! Histograms, counters and sampling. Recording never makes a request wait.

mod histogram;
mod sampling;

pub(crate) use histogram::{Meter, micros};
pub use histogram::{Reading, Totals};
pub(crate) use sampling::{Pace, Recent};
