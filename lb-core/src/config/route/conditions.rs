//! A route's conditions on the host, method and headers.

use std::{fmt, str::FromStr};

use http::{HeaderMap, HeaderValue, Method, header::HOST};
use serde::{Deserialize, Serialize, Serializer};

use super::{header_edits::HeaderText, pattern::Pattern};
use crate::model::{
    Host, InvalidValue, Shorthand, deserialize_from_str, deserialize_shorthand, quoted,
    serialize_as_text,
};

/// The request's `Host`, without its port or a final dot.
pub(super) fn host_name(headers: &HeaderMap) -> &str {
    let authority = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => host,
        _ => authority,
    };
    host.trim_end_matches('.')
}

/// A host name, or a wildcard. `*.example.com` matches subdomains at any depth, and `*` matches any
/// host.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct HostPattern(String);

impl HostPattern {
    pub fn matches(&self, host: &str) -> bool {
        let Some(suffix) = self.0.strip_prefix('*') else {
            return host.eq_ignore_ascii_case(&self.0);
        };
        let end = host.len().checked_sub(suffix.len()).and_then(|start| host.get(start..));
        end.is_some_and(|end| end.eq_ignore_ascii_case(suffix))
    }
}

impl FromStr for HostPattern {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let written = text.trim().trim_end_matches('.');
        let (wildcard, host) =
            written.strip_prefix("*.").map_or(("", written), |host| ("*.", host));
        match host.parse::<Host>() {
            Ok(host) => Ok(Self(format!("{wildcard}{host}"))),
            Err(_) if written == "*" => Ok(Self(written.to_owned())),
            Err(_) => Err(InvalidValue::new(format!(
                "{} is not a host to match; write one like api.example.com or *.example.com, \
                 with no scheme or port",
                quoted(text)
            ))),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct RouteMethod(pub Method);

impl FromStr for RouteMethod {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let name = text.trim().to_ascii_uppercase();
        let is_word = name.len() <= 32 && name.chars().all(|c| c.is_ascii_uppercase() || c == '-');
        name.parse().ok().filter(|_| is_word).map(Self).ok_or_else(|| {
            let text = quoted(text);
            InvalidValue::new(format!("{text} is not a method; write one like GET, or [GET, HEAD]"))
        })
    }
}

impl fmt::Display for RouteMethod {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum HeaderRule {
    /// Written `*`.
    Present,
    Is(HeaderText),
    Matches(RegexKey),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub(super) struct RegexKey {
    regex: Pattern,
}

impl HeaderRule {
    pub fn matches(&self, value: &HeaderValue) -> bool {
        match self {
            Self::Present => true,
            Self::Is(wanted) => wanted.0 == value,
            Self::Matches(key) => key.regex.matches(value.as_bytes()),
        }
    }

    pub fn regex_bytes(&self) -> usize {
        match self {
            Self::Matches(key) => key.regex.compiled_bytes(),
            _ => 0,
        }
    }

    pub fn matches_ignoring_case(&self, value: &HeaderValue) -> bool {
        match self {
            Self::Is(wanted) => wanted.0.as_bytes().eq_ignore_ascii_case(value.as_bytes()),
            _ => self.matches(value),
        }
    }
}

impl Shorthand for HeaderRule {
    const EXPECTED: &'static str = r#"a value in quotes, "*" for any, or {regex: …}"#;
    type Long = RegexKey;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        if word.trim() == "*" { Ok(Self::Present) } else { word.parse().map(Self::Is) }
    }

    fn from_long(key: RegexKey) -> Result<Self, InvalidValue> {
        Ok(Self::Matches(key))
    }
}

impl Serialize for HeaderRule {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Present => output.serialize_str("*"),
            Self::Is(text) => text.serialize(output),
            Self::Matches(key) => key.serialize(output),
        }
    }
}

lb_input::impl_schema_any_of!(HeaderRule, HeaderRule::EXPECTED, String, RegexKey);
deserialize_shorthand!(HeaderRule);
deserialize_from_str!(HostPattern, deserialize_str, "a host name");
deserialize_from_str!(RouteMethod, deserialize_str, "an HTTP method");
serialize_as_text!(RouteMethod);
