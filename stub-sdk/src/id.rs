//! A stub's name, which is also its socket's file name and its id at the balancer.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::Error;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(try_from = "String")]
pub struct StubId(String);

impl StubId {
    /// Ids are short, because a socket's whole path must fit in about 100 bytes.
    const MAX_BYTES: usize = 32;

    pub(crate) fn numbered(number: u32) -> Self {
        Self(format!("stub-{number}"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Sorts `stub-2` before `stub-10`.
    pub(crate) fn natural_order(&self) -> (String, usize, String) {
        let stem = self.0.trim_end_matches(|c: char| c.is_ascii_digit());
        (stem.to_owned(), self.0.len(), self.0.clone())
    }
}

impl FromStr for StubId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let id = text.trim();
        let has_valid_start = id.starts_with(|c: char| c.is_ascii_alphanumeric());
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if has_valid_start && id.len() <= Self::MAX_BYTES && id.chars().all(allowed) {
            return Ok(Self(id.to_owned()));
        }
        Err(Error::Invalid(format!(
            "a stub's id is 1 to {} ASCII letters, digits and - _ ., starting with a letter or digit",
            Self::MAX_BYTES
        )))
    }
}

impl TryFrom<String> for StubId {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl fmt::Display for StubId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}
