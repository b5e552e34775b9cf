//! The parts of an HTTP probe's request.

use std::{collections::BTreeMap, fmt, str::FromStr};

use http::{
    HeaderValue, Method,
    header::{CONTENT_LENGTH, TRANSFER_ENCODING},
    uri,
};
use serde::{Deserialize, Serialize};

use super::ProbeOptions;
use crate::model::{HeaderName, InvalidValue, deserialize_from_str, quoted, serialize_as_text};

/// A path with an optional query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProbePath(String);

impl ProbePath {
    pub(super) fn without_query(&self) -> &str {
        self.0.split('?').next().unwrap_or_default()
    }
}

impl Default for ProbePath {
    fn default() -> Self {
        Self("/health".to_owned())
    }
}

impl FromStr for ProbePath {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let written = text.trim();
        let path = if written.starts_with('/') { written.into() } else { format!("/{written}") };
        let is_url = !written.starts_with('/') && written.contains("://");
        let fits = !written.is_empty() && path.len() <= 1024 && !path.contains('#');
        if fits && !is_url && path.parse::<uri::PathAndQuery>().is_ok() {
            return Ok(Self(path));
        }
        Err(InvalidValue::new(format!("{} is not a path; write one like /health", quoted(text))))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ProbeMethod(Method);

impl ProbeMethod {
    pub fn get(&self) -> &Method {
        &self.0
    }
}

impl FromStr for ProbeMethod {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::OPTIONS]
            .into_iter()
            .find(|method| method.as_str().eq_ignore_ascii_case(text.trim()))
            .map(Self)
            .ok_or_else(|| {
                let text = quoted(text);
                InvalidValue::new(format!(
                    "{text} cannot probe; use GET, HEAD, POST, PUT or OPTIONS"
                ))
            })
    }
}

/// The value of a probe's `Host` header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProbeHost(uri::Authority);

impl FromStr for ProbeHost {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().parse() {
            Ok(host) if text.len() <= 260 && !text.contains('@') => Ok(Self(host)),
            _ => Err(InvalidValue::new(format!(
                "{} is not a host; write one like shop.example.com",
                quoted(text)
            ))),
        }
    }
}

macro_rules! display_inner {
    ($($type:ty),+) => {$(
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )+};
}

display_inner!(ProbePath, ProbeMethod, ProbeHost);
serialize_as_text!(ProbePath, ProbeMethod, ProbeHost);
deserialize_from_str!(ProbePath, deserialize_str, "a path");
deserialize_from_str!(ProbeMethod, deserialize_str, "an HTTP method");
deserialize_from_str!(ProbeHost, deserialize_str, "a host name");

/// Valid header fields under lower-case names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(try_from = "BTreeMap<String, String>", into = "BTreeMap<String, String>")]
pub struct ProbeHeaders {
    fields: BTreeMap<String, String>,
    /// `options.rs` says why these are here.
    pub(super) options: ProbeOptions,
}

impl ProbeHeaders {
    const MAX_BYTES: usize = 8 * 1024;

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Adds `headers` and `host`, replacing any existing fields of the same name.
    pub(super) fn overlay(&mut self, headers: Option<&Self>, host: Option<&ProbeHost>) {
        self.fields.extend(headers.into_iter().flat_map(|headers| headers.fields.clone()));
        self.fields.extend(host.map(|host| ("host".to_owned(), host.to_string())));
    }

    pub(super) fn with_options(self, options: ProbeOptions) -> Self {
        Self { options, ..self }
    }
}

impl From<ProbeHeaders> for BTreeMap<String, String> {
    fn from(headers: ProbeHeaders) -> Self {
        headers.fields
    }
}

impl TryFrom<BTreeMap<String, String>> for ProbeHeaders {
    type Error = InvalidValue;

    fn try_from(written: BTreeMap<String, String>) -> Result<Self, InvalidValue> {
        let bytes: usize = written.iter().map(|(name, value)| name.len() + value.len()).sum();
        if bytes > Self::MAX_BYTES {
            return Err(InvalidValue::new("the headers are too long; keep them within 8 KiB"));
        }
        let checked = written.into_iter().map(|(name, value)| {
            let problem = match name.parse::<HeaderName>()?.0 {
                CONTENT_LENGTH | TRANSFER_ENCODING => {
                    "describes a body, and a probe has none; leave it out"
                }
                name if HeaderValue::from_str(&value).is_ok() => {
                    return Ok((name.to_string(), value));
                }
                _ => "has a line break or control character in its value; remove it",
            };
            Err(InvalidValue::new(format!("{} {problem}", quoted(&name))))
        });
        Ok(Self { fields: checked.collect::<Result<_, _>>()?, options: ProbeOptions::default() })
    }
}
