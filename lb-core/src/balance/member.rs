//! The servers that a strategy chooses among.

use std::sync::Arc;

use crate::model::{Labels, Weight};

/// A server as a strategy sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Identifies the server across changes to the list, and across processes.
    pub name: Arc<str>,
    pub weight: Weight,
    pub labels: Labels,
}
