//! Deprecated names in [`crate::store`].

use crate::store::NodeInfo;

#[deprecated(note = "use `NodeInfo`")]
pub type Introduction = NodeInfo;
