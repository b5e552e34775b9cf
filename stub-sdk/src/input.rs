//! Reading what people write. The folder is a link to that of `lb-core`, so both read input alike.

#![allow(dead_code, reason = "only lb-core uses all of it")]

mod address;
mod admin;
mod fields;
mod file_error;
mod invalid;
mod length;
#[cfg(test)]
pub(crate) mod mangle;
mod scalar;
pub(crate) mod schema;
mod scheme;
mod text;
mod words;
pub(crate) mod yaml;

pub use address::Port;
use address::ServerUrl;
pub(crate) use admin::admin_url;
pub(crate) use fields::from_value;
pub(crate) use file_error::FileError;
pub use invalid::InvalidValue;
pub(crate) use invalid::{FieldError, file_trouble, nearest, quoted, unknown_key};
pub(crate) use length::length;
pub(crate) use scalar::{Switch, deserialize_from_str, scalar_visitor, serialize_as_text, whole};
use scheme::Scheme;
pub(crate) use text::{decode_text, read_at_most};
pub(crate) use words::words;
