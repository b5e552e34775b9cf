//! What routes and strategies read from a request, and what a route changes in it.

use std::net::IpAddr;

use http::{HeaderMap, HeaderValue, header::HOST, uri::Authority};
use tokio::time::Instant;

use crate::{
    balance::KeySource,
    config::{PathPrefix, RouteRequest},
    http::{forwarded, request::RequestHead},
    proxy::error::ProxyError,
    upstream::{Destination, Snapshot},
};

impl RequestHead<'_> {
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    pub fn client(&self) -> IpAddr {
        IpAddr::from(self.client).to_canonical()
    }

    pub fn route<'a>(&mut self, snapshot: &'a Snapshot, now: Instant) -> Option<Destination<'a>> {
        if snapshot.has_header_rules() {
            self.merge_this_hop();
        }
        let request = RouteRequest {
            method: &self.method,
            path: self.target.path(),
            headers: &self.headers,
            upgrade: self.upgrade.as_ref(),
            client: self.client(),
        };
        snapshot.route(&request, now)
    }

    /// The same request over HTTPS on `port`, unless it is to be served as it is. A CA has to reach
    /// its challenge while the certificate is still missing or out of date.
    pub fn over_https(&self, port: u16) -> Option<HeaderValue> {
        let target = self.target.as_str();
        let stays = forwarded::was_secure(&self.headers)
            || target.starts_with("/.well-known/acme-challenge/")
            || target == "*";
        let authority =
            Authority::try_from(self.headers.get(HOST).filter(|_| !stays)?.as_bytes()).ok()?;
        let port = if port == 443 { String::new() } else { format!(":{port}") };
        HeaderValue::from_bytes(format!("https://{}{port}{target}", authority.host()).as_bytes())
            .ok()
    }

    pub fn send_to(&mut self, destination: &Destination) -> Result<(), ProxyError> {
        let edits = destination.route.and_then(|route| route.request_headers.as_ref());
        if let Some(prefix) = destination.route.and_then(|route| route.stripped_prefix()) {
            self.strip(prefix)?;
        }
        if edits.is_some() || matches!(destination.pool.key_source(), Some(KeySource::Header(_))) {
            self.merge_this_hop();
        }
        edits.inspect(|edits| edits.apply(&mut self.headers));
        if !edits.is_some_and(|edits| edits.sets(&HOST)) {
            self.host_header = destination.pool.forwarding().host_header.clone();
        }
        Ok(())
    }

    fn strip(&mut self, prefix: &PathPrefix) -> Result<(), ProxyError> {
        if prefix.escaped().is_empty() {
            return Ok(());
        }
        let mut target = prefix.strip(self.target.path());
        target.extend_from_slice(&self.target.as_str().as_bytes()[self.target.path().len()..]);
        self.target = target.try_into().map_err(|_| ProxyError::BadTarget)?;
        forwarded::add_prefix(&mut self.headers, prefix.escaped());
        Ok(())
    }

    /// Of a header that comes several times, the first. An empty one counts as absent.
    pub fn key(&self, source: &KeySource) -> Option<&[u8]> {
        match source {
            KeySource::ClientAddress => Some(&self.client),
            KeySource::Uri => Some(self.target.as_str().as_bytes()),
            KeySource::Header(name) => {
                self.headers.get(name).map(|value| value.as_bytes()).filter(|key| !key.is_empty())
            }
        }
    }
}
