//! Deprecated names in [`crate::balance`].

use crate::balance::PickContext;

#[deprecated(note = "use `PickContext`")]
pub type Turn<'a> = PickContext<'a>;
