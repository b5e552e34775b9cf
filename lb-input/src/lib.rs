//! Reading what people write: one parser for each kind of value, and the words for a refusal.
//!
//! `stub-sdk` compiles these same files through a symbolic link, so that both crates read input
//! alike and neither depends on the other. They may therefore use nothing else of this crate.

mod address;
#[cfg(feature = "server")]
mod admin;
#[cfg(feature = "server")]
mod fields;
#[cfg(feature = "server")]
mod file_error;
mod invalid;
mod length;
#[cfg(test)]
pub(crate) mod mangle;
mod scalar;
pub(crate) mod schema;
mod scheme;
#[cfg(feature = "server")]
mod text;
#[cfg(feature = "server")]
mod words;
#[cfg(feature = "server")]
pub(crate) mod yaml;

pub(crate) use address::split_url;
pub use address::{Host, Port, ServerUrl};
pub(crate) use invalid::nearest;
pub use invalid::{FieldError, InvalidValue, file_trouble, quoted, unknown_key};
pub(crate) use length::length;
pub use scalar::{Count, Switch};
pub(crate) use scalar::{deserialize_from_str, scalar_visitor, serialize_as_text, whole};
pub use scheme::Scheme;
#[cfg(feature = "server")]
pub(crate) use words::words;
#[cfg(feature = "server")]
pub use {
    admin::{ADMIN_PORT, admin_url},
    fields::{Fields, from_fields, to_fields},
    file_error::FileError,
    text::{decode_text, read_at_most},
};
