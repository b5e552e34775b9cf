//! What routing and filters see of a request and its response.

use http::HeaderMap;
use tokio::time::Instant;

use crate::{
    balance::KeySource,
    config::RouteRequest,
    http::{forwarded::Peer, request::RequestHead},
    proxy::client::ClientAddress,
    upstream::{Affinity, Backend, Pool, RouteMatch, Snapshot},
};

/// One request. It is the same for every client protocol, and holds no socket.
pub(super) struct RequestContext<'a> {
    pub head: RequestHead<'a>,
    /// The sender of the request, which may be a proxy in front of the real client.
    pub peer: &'a Peer,
    /// The real client. Behind a trusted proxy, it comes from `X-Forwarded-For`.
    pub client: ClientAddress,
    /// When the last byte of the head arrived.
    pub received_at: Instant,
    /// `None` until the request has been routed.
    pub pool: Option<&'a Pool>,
    /// The server that the request should go to if possible.
    pub affinity: Option<Affinity>,
}

impl<'a> RequestContext<'a> {
    pub fn new(head: RequestHead<'a>, peer: &'a Peer, received_at: Instant) -> Self {
        let client = ClientAddress::new(peer.address);
        Self { head, peer, client, received_at, pool: None, affinity: None }
    }

    /// Finds the route and the pool. Returns `None` if that pool does not exist.
    pub fn match_route<'s>(&mut self, snapshot: &'s Snapshot) -> Option<RouteMatch<'s>> {
        // A route may test a forwarded header, such as `X-Forwarded-Proto`.
        if snapshot.has_header_rules() {
            self.head.merge_forwarded_headers();
        }
        let request = RouteRequest {
            method: &self.head.method,
            path: self.head.target().path(),
            headers: self.head.headers(),
            upgrade: self.head.upgrade.as_ref(),
            client: self.client.ip(),
        };
        snapshot.match_route(&request, self.received_at)
    }

    /// The value that a hash strategy hashes. If a header is repeated, its first value counts. An
    /// empty header counts as absent.
    pub fn hash_key(&self, source: &KeySource) -> Option<&[u8]> {
        match source {
            KeySource::ClientAddress => Some(self.client.hash_key()),
            KeySource::Uri => Some(self.head.target().as_str().as_bytes()),
            KeySource::Header(name) => self
                .head
                .headers()
                .get(name)
                .map(|value| value.as_bytes())
                .filter(|key| !key.is_empty()),
        }
    }
}

/// The head of a response, on its way to the client.
pub(super) struct ResponseContext<'a> {
    pub headers: &'a mut HeaderMap,
    /// The server that responded, or `None` for a local response.
    pub server: Option<&'a Backend>,
    pub now: Instant,
}
