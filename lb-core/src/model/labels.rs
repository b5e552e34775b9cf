//! Free-form labels on a server, such as its zone or version.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{InvalidValue, quoted};

/// Up to 32 pairs of text. Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Labels(Arc<BTreeMap<String, String>>);

impl Labels {
    const MAX_PAIRS: usize = 32;
    const MAX_KEY_LEN: usize = 64;
    const MAX_VALUE_LEN: usize = 256;

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    pub fn is_stub(&self) -> bool {
        self.get("stub") == Some("true")
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }
}

impl TryFrom<BTreeMap<String, String>> for Labels {
    type Error = InvalidValue;

    fn try_from(pairs: BTreeMap<String, String>) -> Result<Self, InvalidValue> {
        if pairs.len() > Self::MAX_PAIRS {
            let message = format!("{} labels are too many; keep {}", pairs.len(), Self::MAX_PAIRS);
            return Err(InvalidValue::new(message));
        }
        let invalid = pairs.iter().find(|(key, value)| {
            !(1..=Self::MAX_KEY_LEN).contains(&key.len()) || value.len() > Self::MAX_VALUE_LEN
        });
        match invalid {
            None => Ok(Self(Arc::new(pairs))),
            Some((key, _)) => Err(InvalidValue::new(format!(
                "label {} does not fit; use a key of 1 to {} bytes and a value of at most {}",
                quoted(key),
                Self::MAX_KEY_LEN,
                Self::MAX_VALUE_LEN
            ))),
        }
    }
}
