//! The input parsers that `lb-core` and `stub-sdk` share: addresses, durations, numbers and YAML.
//!
//! **This is an internal crate. Do not depend on it.** Its API can change in any release, so both
//! libraries require its exact version. The items that `lb-core` re-exports are stable at their
//! paths in `lb-core`.
//!
//! Each kind of value has one parser. Flags, config files, drills and the API therefore accept the
//! same spellings and give the same error messages, although neither library depends on the other.
//!
//! The macros expand in the calling crate. That crate needs `serde`, and a `schema` feature that
//! turns on `schemars` and `lb-input/schema`.

mod address;
mod admin;
mod compat;
mod duration;
mod error;
#[cfg(feature = "documents")]
mod fields;
#[cfg(feature = "documents")]
mod file_error;
#[cfg(feature = "test-util")]
pub mod fuzz;
mod keyword;
mod scalar;
pub mod schema;
mod scheme;
#[cfg(feature = "documents")]
mod text;
#[cfg(feature = "documents")]
pub mod yaml;

pub use address::{Host, Port, ServerUrl, split_url};
pub use admin::{ADMIN_PORT, admin_url};
pub use duration::parse_duration;
pub use error::{FieldError, InvalidValue, closest_match, describe_io_error, quoted, unknown_key};
pub use scalar::{Count, Switch, parse_integer, scalar_visitor};
pub use scheme::Scheme;
#[cfg(feature = "documents")]
pub use {
    fields::{Fields, from_fields, from_value, to_fields},
    file_error::{FileError, FileErrorExt},
    text::{decode_text, read_at_most},
};
