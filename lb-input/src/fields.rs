//! Converts settings to and from a JSON object, the form that the API and the database use.

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use crate::{FieldError, unknown_key};

pub type Fields = Map<String, Value>;

/// Deserialises settings. An error names the field, and suggests the closest key for an unknown
/// key.
pub fn from_fields<T: DeserializeOwned>(fields: Fields) -> Result<T, FieldError> {
    from_value(&Value::Object(fields), "body")
}

/// Deserialises a value. An error about the value as a whole has `root_name` as its field.
pub fn from_value<T: DeserializeOwned>(value: &Value, root_name: &str) -> Result<T, FieldError> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let field = match error.path().iter().next() {
            Some(_) => error.path().to_string().chars().take(100).collect(),
            None => root_name.to_owned(),
        };
        FieldError { field, message: improve_message(&error.inner().to_string()) }
    })
}

/// Serialises settings, and leaves out the null keys at the top level and in each section.
pub fn to_fields(settings: &impl Serialize) -> Fields {
    let Ok(Value::Object(mut fields)) = serde_json::to_value(settings) else {
        return Fields::new();
    };
    for section in fields.values_mut().filter_map(Value::as_object_mut) {
        section.retain(|_, value| !value.is_null());
    }
    fields.retain(|_, value| !value.is_null());
    fields
}

/// Adds a suggestion to an unknown-key error. The message has to be parsed, because serde reports
/// this error only as text: unknown field `a`, expected one of `b`, `c`.
fn improve_message(message: &str) -> String {
    let unknown =
        message.strip_prefix("unknown field `").and_then(|m| m.rsplit_once("`, expected"));
    match unknown {
        Some((key, known)) => {
            unknown_key(key, &known.split('`').skip(1).step_by(2).collect::<Vec<_>>())
        }
        None => message.chars().take(400).collect(),
    }
}
