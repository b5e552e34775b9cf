//! Deprecated names in [`crate::model`].

#[deprecated(note = "use `HeaderName`")]
pub use crate::model::HeaderName as FieldName;
use crate::model::{ClusterView, ConfigDuration, Disagreement, NodeVerdict};

#[deprecated(note = "use `Disagreement`")]
pub type Difference = Disagreement;

#[deprecated(note = "use `ClusterView`")]
pub type Fleet = ClusterView;

#[deprecated(note = "use `NodeVerdict`")]
pub type Opinion = NodeVerdict;

#[deprecated(note = "use `ConfigDuration`")]
pub type Span = ConfigDuration;

#[deprecated(note = "use `describe_io_error`")]
pub fn file_trouble(error: &std::io::Error) -> String {
    crate::model::describe_io_error(error)
}
