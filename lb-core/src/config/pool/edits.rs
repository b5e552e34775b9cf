//! Overrides of a pool's settings, made through the API. They apply on top of the config file, key
//! by key.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::PoolSettings;
use crate::{
    config::{Fields, from_fields, to_fields},
    model::{FieldError, InvalidValue},
};

/// A pool's overrides, indexed by key, such as `strategy`, or by section and key, such as
/// `health.interval`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolEdits(BTreeMap<String, Edit>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Edit {
    value: Value,
    /// The config file's value when the edit was made. If the file's value changes, the edit is
    /// dropped.
    over: Value,
}

impl PoolEdits {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn paths(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    /// Returns the edits after `patch`. A section is merged key by key, any other value is
    /// replaced, and `null` removes an edit.
    pub fn with_patch(&self, file: &PoolSettings, patch: Fields) -> Result<Self, FieldError> {
        let (mut edits, file) = (self.clone(), to_fields(file));
        for (key, value) in patch {
            if key == "servers" {
                let advice = "not a setting; add each server with POST /register and its `pool`";
                return Err(InvalidValue::new(advice).in_field(key));
            }
            if key == "tls" {
                let advice =
                    "names files on the balancer's machine; set it in the config file, and reload";
                return Err(InvalidValue::new(advice).in_field(key));
            }
            match value {
                Value::Object(section) if !section.is_empty() => {
                    // Key names are checked first, because a misspelt key that is set to `null`
                    // would leave nothing to check later.
                    let names = section.keys().map(|inner| (inner.clone(), Value::Null));
                    parse_one(&key, names.collect())?;
                    for (inner, value) in section {
                        edits.set(format!("{key}.{inner}"), value, &file);
                    }
                }
                Value::Object(_) if edits.value_of(&key, &file).is_object() => {}
                whole => {
                    let mut serialised = to_fields(&parse_one(&key, whole.clone())?);
                    let value = serialised.remove(&key).filter(|_| !whole.is_null());
                    edits.0.retain(|path, _| split(path).0 != key);
                    edits.set(key.clone(), value.unwrap_or_default(), &file);
                }
            }
            parse_one(&key, edits.value_of(&key, &file))?;
        }
        Ok(edits)
    }

    /// Returns the edits without those whose value in the config file has changed since the edit.
    pub fn retained_by(&self, file: &PoolSettings) -> Self {
        let (mut edits, file) = (self.clone(), to_fields(file));
        edits.0.retain(|path, edit| edit.over == value_at(path, &file));
        edits
    }

    /// Returns the effective settings, and an error for each edit that could not be applied. An
    /// edit cannot be applied if the config file contradicts it, or if it names a strategy that
    /// this program lacks.
    pub fn apply_to(&self, file: &PoolSettings) -> (PoolSettings, Vec<FieldError>) {
        let (mut fields, mut rejected) = (to_fields(file), Vec::new());
        for key in self.0.keys().map(|path| split(path).0).collect::<BTreeSet<_>>() {
            let value = self.value_of(key, &fields);
            match parse_one(key, value.clone()) {
                Ok(_) => _ = fields.insert(key.to_owned(), value),
                Err(error) => rejected.push(error),
            }
        }
        (from_fields(fields).unwrap_or_else(|_| file.clone()), rejected)
    }

    /// Describes the changes since `before`, such as "strategy p2c". Health settings can hold
    /// secrets, so their values are left out.
    pub fn describe_since(&self, before: &Self) -> Vec<String> {
        let new = self.0.iter().filter(|(path, edit)| before.0.get(*path) != Some(edit));
        let new = new.map(|(path, edit)| match &edit.value {
            value if value.is_object() || split(path).0 == "health" => format!("{path} set"),
            Value::String(text) => format!("{path} {text}"),
            other => format!("{path} {other}"),
        });
        let gone = before.0.keys().filter(|path| !self.0.contains_key(*path));
        new.chain(gone.map(|path| format!("{path} taken back"))).collect()
    }

    fn set(&mut self, path: String, value: Value, file: &Fields) {
        if value.is_null() {
            self.0.remove(&path);
        } else {
            let over = value_at(&path, file);
            self.0.insert(path, Edit { value, over });
        }
    }

    /// Returns the value of `key` with its edits applied. An edit of a whole section sorts before
    /// the edits of its keys, so those override it.
    fn value_of(&self, key: &str, file: &Fields) -> Value {
        let mut value = value_at(key, file);
        for (path, edit) in self.0.iter().filter(|(path, _)| split(path).0 == key) {
            match (split(path).1, value.as_object_mut()) {
                (None, _) => value = edit.value.clone(),
                (Some(inner), Some(section)) => {
                    _ = section.insert(inner.into(), edit.value.clone())
                }
                (Some(inner), None) => value = Value::from_iter([(inner, edit.value.clone())]),
            }
        }
        value
    }
}

fn split(path: &str) -> (&str, Option<&str>) {
    path.split_once('.').map_or((path, None), |(key, inner)| (key, Some(inner)))
}

/// Returns the config file's value at `path`. If the file turns a section off, each key of the
/// section has the value `off`.
fn value_at(path: &str, file: &Fields) -> Value {
    let (key, inner) = split(path);
    let value = match (file.get(key), inner) {
        (Some(Value::Object(section)), Some(inner)) => section.get(inner),
        (whole, _) => whole,
    };
    value.cloned().unwrap_or_default()
}

fn parse_one(key: &str, value: Value) -> Result<PoolSettings, FieldError> {
    from_fields(Fields::from_iter([(key.to_owned(), value)]))
}
