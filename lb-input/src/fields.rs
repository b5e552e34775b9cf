//! Settings as a JSON object, which is how the API takes them and the database keeps them.

use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use crate::{FieldError, unknown_key};

pub type Fields = Map<String, Value>;

/// An error names the field, and for an unknown key the nearest one.
pub fn from_fields<T: DeserializeOwned>(fields: Fields) -> Result<T, FieldError> {
    from_value(&Value::Object(fields), "body")
}

/// `whole` is the field that an error names if it is about the value itself.
pub fn from_value<T: DeserializeOwned>(value: &Value, root_name: &str) -> Result<T, FieldError> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let field = match error.path().iter().next() {
            Some(_) => error.path().to_string().chars().take(100).collect(),
            None => root_name.to_owned(),
        };
        FieldError { field, message: improve_message(&error.inner().to_string()) }
    })
}

/// Leaves out the keys that are not set, at the top and in each section.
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

/// serde reports an unknown key only as text: unknown field `a`, expected one of `b`, `c`.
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
