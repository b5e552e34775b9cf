//! Deprecated methods of the types in [`crate::metrics`].

use crate::metrics::{HistogramSnapshot, HistogramTotals};

impl HistogramTotals {
    #[deprecated(note = "use `snapshot`")]
    pub fn reading(&self) -> HistogramSnapshot {
        self.snapshot()
    }
}
