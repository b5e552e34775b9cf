//! The cookie that keeps a client on one server.

use std::{str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::section::Keys;
use crate::model::{ConfigDuration, InvalidValue, PoolName, Switch, deserialize_from_str, quoted};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sticky {
    pub name: String,
    /// With `None`, the cookie lasts until the browser is closed.
    pub ttl: Option<Duration>,
    /// Everything that follows the cookie's value in `Set-Cookie`.
    pub attributes: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct StickyKeys {
    name: Option<CookieName>,
    ttl: Option<ConfigDuration>,
    secure: Option<Switch>,
    http_only: Option<Switch>,
    same_site: Option<SameSite>,
}

impl StickyKeys {
    pub(super) fn resolve(&self, pool: &PoolName) -> Sticky {
        let ttl = self.ttl.map(ConfigDuration::get);
        let attributes = [
            Some("Path=/".to_owned()),
            ttl.map(|ttl| format!("Max-Age={}", ttl.as_millis().div_ceil(1000))),
            self.is_secure().then(|| "Secure".to_owned()),
            self.http_only.is_none_or(|on| on.0).then(|| "HttpOnly".to_owned()),
            Some(format!("SameSite={:?}", self.same_site.unwrap_or(SameSite::Lax))),
        ];
        // Pools behind one host each need their own cookie. The pool's name is hashed, so that
        // clients do not see it.
        let name = match &self.name {
            Some(name) => name.0.clone(),
            None if pool.is_default() => "steelyard".to_owned(),
            None => format!("steelyard_{:08x}", xxh3_64(pool.as_str().as_bytes()) as u32),
        };
        let attributes = attributes.into_iter().flatten().collect::<Vec<_>>().join("; ");
        Sticky { name, ttl, attributes }
    }

    fn is_secure(&self) -> bool {
        self.secure.unwrap_or_default().0
    }
}

impl Keys for StickyKeys {
    const EXPECTED: &'static str = "on, off, or a section such as {name: route, ttl: 1h}";

    fn problem(&self) -> Option<&'static str> {
        let name = self.name.as_ref().map(|name| name.0.to_ascii_lowercase()).unwrap_or_default();
        if self.is_secure() {
            None
        } else if self.same_site == Some(SameSite::None) {
            Some(
                "browsers drop a cookie with `same_site: none` unless it has `secure: true`; add that",
            )
        } else if name.starts_with("__host-") || name.starts_with("__secure-") {
            Some("browsers drop a cookie of this name unless it has `secure: true`; add that")
        } else {
            None
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
struct CookieName(String);

impl FromStr for CookieName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let name = text.trim();
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if (1..=64).contains(&name.len()) && name.chars().all(is_plain) {
            return Ok(Self(name.to_owned()));
        }
        Err(InvalidValue::new(format!(
            "{} cannot name a cookie; use 1 to 64 ASCII letters, digits and - _ .",
            quoted(text)
        )))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum SameSite {
    Strict,
    Lax,
    None,
}

impl FromStr for SameSite {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "strict" => Ok(Self::Strict),
            "lax" => Ok(Self::Lax),
            "none" => Ok(Self::None),
            _ => Err(InvalidValue::new(format!(
                "{} is not understood; use strict, lax or none",
                quoted(text)
            ))),
        }
    }
}

deserialize_from_str!(CookieName, deserialize_str, "a cookie's name");
deserialize_from_str!(SameSite, deserialize_str, "strict, lax or none");
