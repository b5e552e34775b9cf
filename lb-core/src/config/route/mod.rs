//! Rules that send a request to a pool.

mod bounded;
mod conditions;
mod header_edits;
mod path;
mod pattern;
mod table;

use std::{cell::OnceCell, collections::BTreeMap, net::IpAddr, sync::Arc};

use bounded::HeaderRules;
pub use bounded::RouteList;
use conditions::{HeaderRule, HostPattern, RouteMethod};
pub use header_edits::HeaderEdits;
use header_edits::HeaderText;
use http::{HeaderMap, HeaderValue, Method, header::UPGRADE};
pub use path::PathPrefix;
use pattern::Pattern;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
pub use table::{RouteChange, RouteError, RouteTable};

use super::{Network, RateLimits, TimeoutSettings, list::OneOrMore, to_fields};
use crate::model::{HeaderName, PoolName, RouteId, Switch, Weight};

/// A route matches a request that meets all of its conditions. If a condition lists several values,
/// any one of them is enough.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(rename = "Route"))]
#[serde(remote = "Self", deny_unknown_fields)]
#[serde(expecting = "a route such as {host: api.example.com, pool: api}")]
pub struct Route {
    pub id: Option<RouteId>,
    host: Option<OneOrMore<HostPattern>>,
    path: Option<PathPrefix>,
    regex: Option<Pattern>,
    method: Option<OneOrMore<RouteMethod>>,
    #[cfg_attr(feature = "schema", schemars(with = "Option<BTreeMap<HeaderName, HeaderRule>>"))]
    headers: Option<HeaderRules>,
    client: Option<OneOrMore<Network>>,
    pool: Option<PoolName>,
    split: Option<BTreeMap<PoolName, Weight>>,
    strip_prefix: Option<Switch>,
    pub request_headers: Option<HeaderEdits>,
    pub response_headers: Option<Arc<HeaderEdits>>,
    /// Overrides the pool's timeouts, key by key.
    pub timeouts: Option<TimeoutSettings>,
    pub rate_limit: Option<RateLimits>,
}

/// The parts of a request that routes look at.
pub struct RouteRequest<'a> {
    pub method: &'a Method,
    /// The path as the client sent it, before normalisation.
    pub path: &'a str,
    pub headers: &'a HeaderMap,
    /// The `Upgrade` header. It is separate because `headers` holds only the headers that are
    /// forwarded unchanged.
    pub upgrade: Option<&'a HeaderValue>,
    pub client: IpAddr,
}

impl Route {
    /// The index of the first of `routes` that matches.
    pub fn first_match<'a>(
        routes: impl IntoIterator<Item = &'a Self>,
        request: &RouteRequest,
    ) -> Option<usize> {
        let (host, path) = (OnceCell::new(), OnceCell::new());
        let host = || *host.get_or_init(|| conditions::host_name(request.headers));
        let path = || path.get_or_init(|| path::normalised(request.path));
        routes.into_iter().position(|route| {
            any(&route.host, |pattern| pattern.matches(host()))
                && route.path.as_ref().is_none_or(|prefix| prefix.matches(path()))
                && any(&route.method, |method| method.0 == request.method)
                && any(&route.client, |network| network.contains(request.client))
                && route.headers_match(request)
                && route.regex.as_ref().is_none_or(|pattern| pattern.matches(path()))
        })
    }

    pub fn has_header_rules(&self) -> bool {
        self.headers.is_some()
    }

    fn header_rules(&self) -> impl Iterator<Item = (&HeaderName, &HeaderRule)> {
        self.headers.iter().flat_map(|rules| &rules.0)
    }

    /// The memory that the route's compiled regexes take.
    fn regex_bytes(&self) -> usize {
        let in_headers = self.header_rules().map(|(_, rule)| rule.regex_bytes());
        self.regex.iter().map(Pattern::compiled_bytes).chain(in_headers).sum()
    }

    fn headers_match(&self, request: &RouteRequest) -> bool {
        self.header_rules().all(|(name, rule)| match name.0 {
            UPGRADE => request.upgrade.is_some_and(|offer| rule.matches_ignoring_case(offer)),
            _ => request.headers.get_all(&name.0).iter().any(|value| rule.matches(value)),
        })
    }

    /// The route's target pools with their weights. There is at least one pool, and every weight is
    /// above 0.
    pub fn pools(&self) -> impl Iterator<Item = (&PoolName, Weight)> {
        let split = self.split.iter().flatten().map(|(pool, &weight)| (pool, weight));
        let only = self.pool.iter().map(|pool| (pool, Weight::default()));
        only.chain(split).filter(|(_, weight)| !weight.is_zero())
    }

    /// Whether any request can reach `pool`: it is `default`, or one of `routes` leads to it.
    pub fn any_reaches(routes: &[Self], pool: &PoolName) -> bool {
        pool.is_default() || routes.iter().flat_map(Self::pools).any(|(name, _)| name == pool)
    }

    /// The prefix to remove from the path before the request is forwarded.
    pub fn stripped_prefix(&self) -> Option<&PathPrefix> {
        self.path.as_ref().filter(|_| self.strip_prefix == Some(Switch(true)))
    }

    /// Hides the header values that the route matches or sets, because any of them may be a secret.
    pub fn hide_secrets(&mut self) {
        let rules = self.headers.iter_mut().flat_map(|rules| rules.0.values_mut());
        for rule in rules.filter(|rule| **rule != HeaderRule::Present) {
            *rule = HeaderRule::Is(HeaderText::HIDDEN);
        }
        let replies = self.response_headers.as_mut().map(Arc::make_mut);
        self.request_headers.iter_mut().chain(replies).for_each(HeaderEdits::hide_values);
    }

    fn problem(&self) -> Option<&'static str> {
        match (&self.pool, &self.split) {
            (None, None) => Some("leads nowhere; add a `pool`, or a `split` like {a: 95, b: 5}"),
            (Some(_), Some(_)) => Some("has both `pool` and `split`; keep one"),
            _ if self.pools().next().is_none() => {
                Some("`split` needs a pool with a weight above 0")
            }
            _ if self.strip_prefix == Some(Switch(true)) && self.path.is_none() => {
                Some("`strip_prefix` takes the `path` off, and there is none; add one")
            }
            _ => None,
        }
    }
}

fn any<T>(values: &Option<OneOrMore<T>>, fits: impl FnMut(&T) -> bool) -> bool {
    values.as_ref().is_none_or(|values| values.iter().any(fits))
}

// `remote = "Self"` turns the derived code into inherent functions, which these two impls wrap.
impl<'de> Deserialize<'de> for Route {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let route = Self::deserialize(input)?;
        route.problem().map_or(Ok(route), |problem| Err(de::Error::custom(problem)))
    }
}

impl Serialize for Route {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let every_key = Self::serialize(self, serde_json::value::Serializer);
        to_fields(&every_key.map_err(serde::ser::Error::custom)?).serialize(output)
    }
}

#[cfg(test)]
mod tests;
