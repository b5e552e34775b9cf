//! The dashboard's URLs. Filters, sorting and paging are in the query, so any view can be linked.

use std::collections::BTreeMap;

use lb_core::model::SampledRequest;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub screen: Page,
    pub query: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Page {
    #[default]
    Overview,
    Pools,
    Pool(String),
    Server(String),
    Nodes,
    Requests,
    Events,
    Lab,
}

impl Page {
    pub fn path(&self) -> String {
        match self {
            Self::Overview => "/".to_owned(),
            Self::Pools => "/pools".to_owned(),
            Self::Pool(name) => format!("/pools/{name}"),
            Self::Server(id) => format!("/servers/{id}"),
            Self::Nodes => "/nodes".to_owned(),
            Self::Requests => "/requests".to_owned(),
            Self::Events => "/events".to_owned(),
            Self::Lab => "/lab".to_owned(),
        }
    }

    pub fn title(&self) -> &str {
        match self {
            Self::Overview => "Overview",
            Self::Pools => "Pools",
            Self::Pool(name) | Self::Server(name) => name,
            Self::Nodes => "Nodes",
            Self::Requests => "Requests",
            Self::Events => "Events",
            Self::Lab => "Lab",
        }
    }

    pub fn with(self, key: &str, value: &str) -> String {
        Location { screen: self, ..Location::default() }.with(key, value)
    }
}

impl Location {
    /// Parses a path and query. An unknown path leads to the overview.
    #[cfg(feature = "ssr")]
    pub fn parse(address: &str) -> Self {
        let (path, query) = address.split_once('?').unwrap_or((address, ""));
        let name =
            |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let page = match path.split('/').skip(1).collect::<Vec<_>>()[..] {
            ["pools"] => Page::Pools,
            ["pools", pool] => Page::Pool(name(pool)),
            ["servers", id] => Page::Server(name(id)),
            ["nodes"] => Page::Nodes,
            ["requests"] => Page::Requests,
            ["events"] => Page::Events,
            ["lab"] => Page::Lab,
            _ => Page::Overview,
        };
        let pairs = form_urlencoded::parse(query.as_bytes()).take(8);
        let short = |text: &str| text.chars().take(200).collect();
        Self {
            screen: page,
            query: pairs.map(|(key, value)| (short(&key), short(&value))).collect(),
        }
    }

    pub fn get(&self, key: &str) -> &str {
        self.query.get(key).map_or("", String::as_str)
    }

    /// The address with one query key changed. Changing any key other than `page` goes back to the
    /// first page.
    pub fn with(&self, key: &str, value: &str) -> String {
        let kept = self.query.iter().filter(|(old, _)| *old != key && *old != "page");
        let pairs = kept.map(|(key, value)| (&**key, &**value)).chain([(key, value)]);
        let mut query = form_urlencoded::Serializer::new(String::new());
        match query.extend_pairs(pairs.filter(|(_, value)| !value.is_empty())).finish() {
            query if query.is_empty() => self.screen.path(),
            query => format!("{}?{query}", self.screen.path()),
        }
    }

    /// Whether each word of the filter is in `text`, or is the start of one of `tags`.
    pub fn matches_filter(&self, text: impl FnOnce() -> String, tags: &[&str]) -> bool {
        let filter = self.get("q").to_lowercase();
        if filter.is_empty() {
            return true;
        }
        let text = text().to_lowercase();
        filter
            .split_whitespace()
            .all(|word| text.contains(word) || tags.iter().any(|tag| tag.starts_with(word)))
    }

    /// This is shared with the browser, because a paused page filters its requests itself.
    pub fn matches_request(&self, request: &SampledRequest) -> bool {
        let is_shown = match self.get("show") {
            "failed" => request.has_failed(),
            "retried" => request.retries > 0,
            _ => true,
        };
        let text = || {
            let SampledRequest { method, path, status, pool, server, tried, .. } = request;
            let servers: Vec<_> = server.iter().chain(tried).map(|id| id.as_str()).collect();
            let pool = pool.as_ref().map_or("", |pool| pool.as_str());
            format!("{method} {path} {status} {}xx {pool} {}", status / 100, servers.join(" "))
        };
        is_shown && self.matches_filter(text, &[])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_survives_a_change_of_one_key() {
        let location = Location::parse("/servers/a%3A1?q=x+%26+y&page=3&sort=rate");
        assert_eq!((&location.screen, location.get("q")), (&Page::Server("a:1".into()), "x & y"));
        assert_eq!(location.with("sort", ""), "/servers/a:1?q=x+%26+y");
        assert_eq!(Location::parse(&location.with("page", "3")), location);
    }
}
