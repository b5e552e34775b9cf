//! Released names that have been replaced. Each is re-exported at its released path.

pub(crate) mod model;
