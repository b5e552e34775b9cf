//! Rules that send a request to a pool.

use std::str::FromStr;

use serde::Deserialize;

use super::TimeoutSettings;
use crate::model::{Host, InvalidValue, PoolName, deserialize_from_str, quoted};

/// Matches a request that meets every condition it has.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a route such as {host: api.example.com, pool: api}")]
pub struct Route {
    pub host: Option<RouteHost>,
    pub path: Option<PathPrefix>,
    pub pool: PoolName,
    /// Laid over the pool's.
    pub timeouts: Option<TimeoutSettings>,
}

impl Route {
    /// Whether any request can reach `pool`: it is `default`, or one of `routes` names it.
    pub fn any_reaches(routes: &[Self], pool: &PoolName) -> bool {
        pool.is_default() || routes.iter().any(|route| route.pool == *pool)
    }

    /// `authority` is the request's `Host`, whose port is ignored.
    pub fn matches(&self, authority: &str, path: &str) -> bool {
        self.host.as_ref().is_none_or(|host| host.matches(authority))
            && self.path.as_ref().is_none_or(|prefix| prefix.matches(path))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteHost(String);

impl RouteHost {
    fn matches(&self, authority: &str) -> bool {
        let host = match authority.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => host,
            _ => authority,
        };
        host.trim_end_matches('.').eq_ignore_ascii_case(&self.0)
    }
}

impl FromStr for RouteHost {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let host =
            text.trim().trim_end_matches('.').parse().map(|host: Host| Self(host.to_string()));
        host.map_err(|_| {
            InvalidValue::new(format!(
                "{} is not a host to match; write one like api.example.com, with no port or wildcard",
                quoted(text)
            ))
        })
    }
}

/// Matches on whole segments: `/v1` matches `/v1` and `/v1/users`, but not `/v10`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathPrefix(String);

impl PathPrefix {
    fn matches(&self, path: &str) -> bool {
        path.strip_prefix(&self.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl FromStr for PathPrefix {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let path = text.trim();
        let is_plain = |c: char| c.is_ascii_graphic() && !"?#*".contains(c);
        if path.starts_with('/') && path.chars().all(is_plain) {
            return Ok(Self(path.trim_end_matches('/').to_owned()));
        }
        Err(InvalidValue::new(format!(
            "{} is not a path prefix; write one like /v1, which covers all below it",
            quoted(text)
        )))
    }
}

deserialize_from_str!(RouteHost, deserialize_str, "a host name");
deserialize_from_str!(PathPrefix, deserialize_str, "a path such as /v1");
