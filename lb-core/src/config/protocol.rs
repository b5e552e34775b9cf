//! A pool's `protocol` setting, which both forwarding and TLS depend on.

use std::str::FromStr;

use serde::Serialize;

use crate::model::{InvalidValue, deserialize_from_str, quoted};

/// The HTTP version used for a pool's servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub enum Protocol {
    #[default]
    #[serde(rename = "http1")]
    Http1,
    /// HTTP/2, by prior knowledge without TLS, or by ALPN with TLS.
    #[serde(rename = "h2")]
    Http2,
}

impl FromStr for Protocol {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "http" | "http1" | "h1" | "http1.1" | "http/1.1" => Ok(Self::Http1),
            "h2" | "h2c" | "http2" | "http/2" | "grpc" => Ok(Self::Http2),
            _ => Err(InvalidValue::new(format!(
                "{} is not a protocol; use http1 or h2",
                quoted(text)
            ))),
        }
    }
}

deserialize_from_str!(Protocol, deserialize_str, "http1 or h2");
