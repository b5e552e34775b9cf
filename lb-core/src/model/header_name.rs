//! The name of a header.

use std::{cmp::Ordering, fmt, str::FromStr};

use super::{InvalidValue, deserialize_from_str, quoted, serialize_as_text};

/// A valid header name, stored in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeaderName(pub http::HeaderName);

impl FromStr for HeaderName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().parse() {
            Ok(name) if text.len() <= 256 => Ok(Self(name)),
            _ => Err(InvalidValue::new(format!(
                "{} is not a header name; use letters, digits and dashes",
                quoted(text)
            ))),
        }
    }
}

impl Ord for HeaderName {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.as_str().cmp(other.0.as_str())
    }
}

impl PartialOrd for HeaderName {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for HeaderName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

deserialize_from_str!(HeaderName, deserialize_str, "a header name");
serialize_as_text!(HeaderName);

/// Whether the header applies to one connection only, so that a proxy must not pass it on
/// (RFC 9110 §7.6.1).
#[cfg(feature = "server")]
pub(crate) fn is_hop_by_hop(name: &http::HeaderName) -> bool {
    use http::header::{CONNECTION, TE, TRANSFER_ENCODING, UPGRADE};

    matches!(*name, CONNECTION | TE | TRANSFER_ENCODING | UPGRADE)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}
