//! Settings that are written `off`, `on`, or as a section of keys.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned};

use crate::model::{InvalidValue, Shorthand, Switch, either_form, quoted};

/// A section that can be turned off. `on` is the same as a section with no keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Section<K> {
    Off,
    On(K),
}

pub trait Keys: Default + DeserializeOwned {
    const EXPECTED: &'static str;

    /// Describes an invalid combination of keys, and how to fix it.
    fn problem(&self) -> Option<&'static str> {
        None
    }
}

impl<K> Section<K> {
    pub fn keys(&self) -> Option<&K> {
        match self {
            Self::Off => None,
            Self::On(keys) => Some(keys),
        }
    }
}

impl<K: Keys> Shorthand for Section<K> {
    const EXPECTED: &'static str = K::EXPECTED;
    type Long = K;

    /// `1` is not accepted for `on`, because `retry: 1` could mean a count.
    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        match word.parse() {
            Ok(Switch(true)) if word != "1" => Ok(Self::On(K::default())),
            Ok(Switch(false)) => Ok(Self::Off),
            _ => Err(InvalidValue::new(format!(
                "{} is not understood; write {}",
                quoted(word),
                K::EXPECTED
            ))),
        }
    }

    fn from_long(keys: K) -> Result<Self, InvalidValue> {
        keys.problem().map_or(Ok(Self::On(keys)), |problem| Err(InvalidValue::new(problem)))
    }
}

impl<'de, K: Keys> Deserialize<'de> for Section<K> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        either_form(input)
    }
}

impl<K: Serialize> Serialize for Section<K> {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Off => output.serialize_str("off"),
            Self::On(keys) => keys.serialize(output),
        }
    }
}

lb_input::impl_schema_any_of!(Section<K> where K, "on, off, or a section", K, Switch);
