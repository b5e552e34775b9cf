//! Helpers for the argument of a step, which is the value after its key.

use lb_input::{FieldError, InvalidValue, from_value};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::StubId;

/// Leaves room in a stub's id for the pool's name.
const MAX_NAME_BYTES: usize = 20;

/// An error about the argument as a whole, with no field name.
pub(super) fn invalid(message: impl Into<String>) -> FieldError {
    InvalidValue::new(message).in_field("")
}

pub(super) fn deserialize<T: DeserializeOwned>(value: &Value) -> Result<T, FieldError> {
    from_value(value, "")
}

pub(super) fn parse_name(value: &Value) -> Result<StubId, FieldError> {
    let name = value
        .as_str()
        .filter(|name| name.len() <= MAX_NAME_BYTES)
        .and_then(|name| name.parse().ok());
    name.ok_or_else(|| {
        let value: String = value.to_string().chars().take(60).collect();
        invalid(format!("{value} cannot name a stub; use a word of up to {MAX_NAME_BYTES} letters and digits, like `a`"))
    })
}

/// Parses one stub name, or a list of names.
pub(super) fn parse_names(value: &Value) -> Result<Vec<StubId>, FieldError> {
    match value.as_array() {
        Some(list) if !list.is_empty() => list.iter().map(parse_name).collect(),
        _ => Ok(vec![parse_name(value)?]),
    }
}

pub(super) fn join_names(names: &[StubId]) -> String {
    names.iter().map(StubId::as_str).collect::<Vec<_>>().join(", ")
}
