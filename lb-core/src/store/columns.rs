//! Converts values to and from columns, for both engines. Stored values go through the same parsers
//! as any other input.

use std::str::FromStr;

use serde::{Serialize, de::DeserializeOwned};
use sqlx::Error;

use crate::model::InvalidValue;

pub(super) fn to_json(value: &impl Serialize) -> Result<String, Error> {
    serde_json::to_string(value).map_err(|error| Error::Encode(error.into()))
}

pub(super) fn from_json<T: DeserializeOwned>(text: &str, column: &str) -> Result<T, Error> {
    serde_json::from_str(text).map_err(|error| unreadable(column, error))
}

pub(super) fn from_text<T>(text: &str, column: &str) -> Result<T, Error>
where
    T: FromStr<Err = InvalidValue>,
{
    text.parse().map_err(|error| unreadable(column, error))
}

fn unreadable(column: &str, error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::ColumnDecode { index: column.to_owned(), source: error.into() }
}
