//! The headers that a route sets and removes.

use std::{collections::BTreeMap, fmt, str::FromStr};

use http::{
    HeaderMap, HeaderValue,
    header::{CONTENT_LENGTH, EXPECT, HOST},
};
use serde::{Deserialize, Serialize};

use crate::{
    config::list::OneOrMore,
    model::{
        HeaderName, InvalidValue, ProbeHost, deserialize_from_str, is_hop_by_hop, quoted,
        serialize_as_text,
    },
};

const MAX_SET_HEADERS: usize = 64;

/// Headers to set and remove. Headers that affect a message's framing cannot be edited.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(try_from = "Keys")]
pub struct HeaderEdits(Keys);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(inline))]
#[serde(
    deny_unknown_fields,
    expecting = "a section such as {set: {x-env: prod}, remove: [server]}"
)]
struct Keys {
    set: Option<BTreeMap<HeaderName, HeaderText>>,
    remove: Option<OneOrMore<HeaderName>>,
}

impl HeaderEdits {
    pub fn sets(&self, name: &http::HeaderName) -> bool {
        self.0.set.iter().flatten().any(|(set, _)| set.0 == name)
    }

    pub(super) fn hide_values(&mut self) {
        self.0.set.iter_mut().flatten().for_each(|(_, value)| *value = HeaderText::HIDDEN);
    }

    /// Applies the edits. Setting a header replaces all existing values of that header.
    pub fn apply(&self, headers: &mut HeaderMap) {
        for name in self.0.removed() {
            headers.remove(name);
        }
        for (name, value) in self.0.set.iter().flatten() {
            headers.insert(&name.0, value.0.clone());
        }
    }
}

impl Keys {
    fn removed(&self) -> impl Iterator<Item = &http::HeaderName> {
        self.remove.iter().flat_map(OneOrMore::iter).map(|name| &name.0)
    }
}

impl TryFrom<Keys> for HeaderEdits {
    type Error = InvalidValue;

    fn try_from(keys: Keys) -> Result<Self, InvalidValue> {
        let set = || keys.set.iter().flatten();
        if set().count() > MAX_SET_HEADERS {
            return Err(InvalidValue::new(format!(
                "too many headers; set at most {MAX_SET_HEADERS}"
            )));
        }
        if let Some((_, host)) = set().find(|(name, _)| name.0 == HOST) {
            host.to_string().parse::<ProbeHost>()?;
        }
        let affects_framing = |name: &&http::HeaderName| {
            is_hop_by_hop(name) || matches!(**name, CONTENT_LENGTH | EXPECT)
        };
        let touched = set().map(|(name, _)| &name.0).chain(keys.removed()).find(affects_framing);
        if let Some(name) = touched.or_else(|| keys.removed().find(|name| **name == HOST)) {
            return Err(InvalidValue::new(format!(
                "{name} is needed to carry the message, and the balancer looks after it; leave it out"
            )));
        }
        Ok(Self(keys))
    }
}

/// A literal header value. Variables in it are not expanded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct HeaderText(pub HeaderValue);

impl HeaderText {
    pub const HIDDEN: Self = Self(HeaderValue::from_static("(hidden)"));
}

impl FromStr for HeaderText {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let value = HeaderValue::from_bytes(text.trim().as_bytes()).ok();
        value.filter(|value| value.len() <= 8 * 1024).map(Self).ok_or_else(|| {
            InvalidValue::new(format!(
                "{} cannot be a header's value; keep it on one line, and within 8 KiB",
                quoted(text)
            ))
        })
    }
}

impl fmt::Display for HeaderText {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        String::from_utf8_lossy(self.0.as_bytes()).fmt(f)
    }
}

deserialize_from_str!(HeaderText, deserialize_str, "a header's value");
serialize_as_text!(HeaderText);
