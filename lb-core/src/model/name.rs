//! Names of servers, pools, routes and nodes. They appear in URLs and logs, so only a few
//! characters are allowed.

use std::{fmt, str::FromStr, sync::Arc};

use super::{InvalidValue, ServerUrl, deserialize_from_str, quoted, serialize_as_text};

fn parse_name(text: &str, what: &str, max_len: usize) -> Result<Arc<str>, InvalidValue> {
    let name = text.trim();
    let has_valid_start = name.starts_with(|c: char| c.is_ascii_alphanumeric());
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.:@".contains(c);
    if has_valid_start && name.len() <= max_len && name.chars().all(allowed) {
        return Ok(name.into());
    }
    Err(InvalidValue::new(format!(
        "{} is not a valid {what}; use 1 to {max_len} ASCII letters, digits and - _ . : @, \
         starting with a letter or digit",
        quoted(text)
    )))
}

/// A server's id, unique across pools.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerId(Arc<str>);

impl ServerId {
    const MAX_LEN: usize = 128;

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn as_arc(&self) -> &Arc<str> {
        &self.0
    }

    /// Derives a readable id for a server that gave none: `10.0.0.5-3001`, or `api-10.0.0.5-3001`
    /// outside the default pool. If that id is `taken`, the first free suffix of `-2`, `-3` and so
    /// on is appended.
    pub fn derive(pool: &PoolName, url: &ServerUrl, taken: impl Fn(&Self) -> bool) -> Self {
        let mut stem = url.host().to_string();
        stem.retain(|c| c != '[' && c != ']');
        if !stem.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            stem.insert(0, '0');
        }
        if !pool.is_default() {
            stem = format!("{pool}-{stem}");
        }
        stem.truncate(Self::MAX_LEN - "-65535-4294967295".len());
        let stem = format!("{stem}-{}", url.port());
        let mut id = Self(stem.as_str().into());
        let mut suffix = 1_u32;
        while taken(&id) {
            suffix += 1;
            id = Self(format!("{stem}-{suffix}").into());
        }
        id
    }
}

impl FromStr for ServerId {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        parse_name(text, "id", Self::MAX_LEN).map(Self)
    }
}

impl fmt::Display for ServerId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A pool's name. The default is `default`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolName(Arc<str>);

impl PoolName {
    const DEFAULT: &str = "default";

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_default(&self) -> bool {
        &*self.0 == Self::DEFAULT
    }
}

impl Default for PoolName {
    fn default() -> Self {
        Self(Self::DEFAULT.into())
    }
}

impl FromStr for PoolName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        parse_name(text, "pool name", 64).map(Self)
    }
}

impl fmt::Display for PoolName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A route's id, by which the API edits it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RouteId(Arc<str>);

impl FromStr for RouteId {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        parse_name(text, "id", 64).map(Self)
    }
}

impl fmt::Display for RouteId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The name of one of the balancers that share a database.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeName(Arc<str>);

impl NodeName {
    const MAX_LEN: usize = 96;

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Derives a name such as `lb-1:8900` for a node that has none configured.
    pub fn derive(hostname: &str, admin_port: u16) -> Self {
        let named = format!("{hostname}:{admin_port}").parse();
        named.unwrap_or_else(|_| Self(format!("node:{admin_port}").into()))
    }

    /// Appends `number` in hexadecimal, for a node whose name another node already uses.
    #[must_use]
    pub fn with_suffix(&self, number: u16) -> Self {
        let stem = &self.0[..self.0.len().min(Self::MAX_LEN - "-ffff".len())];
        Self(format!("{stem}-{number:04x}").into())
    }
}

impl FromStr for NodeName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        parse_name(text, "node name", Self::MAX_LEN).map(Self)
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

deserialize_from_str!(NodeName, deserialize_str, "a node name");
deserialize_from_str!(RouteId, deserialize_str, "an id");
deserialize_from_str!(ServerId, deserialize_str, "an id");
deserialize_from_str!(PoolName, deserialize_str, "a pool name");
serialize_as_text!(ServerId, PoolName, RouteId, NodeName);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_would_break_a_url_or_a_page_are_refused() {
        for bad in ["", "..", "a/b", "a b", "<b>", "a\r\nb", "-a", &"a".repeat(129)] {
            assert!(bad.parse::<ServerId>().is_err(), "{bad:?}");
        }
        assert_eq!(" web-1 ".parse::<ServerId>().unwrap().as_str(), "web-1");
    }

    #[test]
    fn derived_ids_are_readable_valid_and_free() {
        let derive = |pool: &str, url: &str, taken: &[&str]| {
            let id = ServerId::derive(&pool.parse().unwrap(), &url.parse().unwrap(), |id| {
                taken.contains(&id.as_str())
            });
            assert_eq!(id.as_str().parse(), Ok(id.clone()));
            id.to_string()
        };
        assert_eq!(derive("default", "10.0.0.5:3001", &[]), "10.0.0.5-3001");
        assert_eq!(derive("api", "web:80", &["api-web-80"]), "api-web-80-2");
        assert_eq!(derive("default", "[::1]:80", &[]), "0::1-80");
        let long_host = vec!["a".repeat(60); 4].join(".");
        assert!(derive("api", &long_host, &[]).ends_with("-80"));
    }
}
