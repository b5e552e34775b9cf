//! The headers that tell a server where a request came from: `X-Forwarded-*`, `X-Real-IP`,
//! `X-Request-Id` and `Via`.

use std::net::IpAddr;

use http::{
    HeaderMap, HeaderName, HeaderValue, Version,
    header::{self, Entry, HOST},
};

use super::headers::list_items;
use crate::config::TrustedProxies;

pub(crate) static REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
static REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
static VIA: HeaderName = header::VIA;

static HTTP: HeaderValue = HeaderValue::from_static("http");
static HTTPS: HeaderValue = HeaderValue::from_static("https");
static VIA_HTTP_10: HeaderValue = HeaderValue::from_static("1.0 steelyard");
static VIA_HTTP_11: HeaderValue = HeaderValue::from_static("1.1 steelyard");
static VIA_HTTP_2: HeaderValue = HeaderValue::from_static("2 steelyard");

/// No one chains this many balancers on purpose, so a request that has passed them is in a loop.
pub(crate) const MAX_HOPS: usize = 10;
const MAX_ID_BYTES: usize = 200;

/// The sender of a request: a client, or a proxy in front of this one.
pub(crate) struct Peer {
    pub address: IpAddr,
    /// `address` as a header value, formatted once for the whole connection.
    address_header: HeaderValue,
    /// The connection uses TLS.
    pub is_secure: bool,
}

impl Peer {
    pub fn new(address: IpAddr, is_secure: bool) -> Self {
        let address = address.to_canonical();
        // An IP address is always a valid header value.
        let address_header = address.to_string().parse().unwrap_or(HeaderValue::from_static(""));
        Self { address, address_header, is_secure }
    }
}

/// The id that a trusted proxy gave the request, or else a new id of 32 hex digits.
pub(crate) fn request_id(
    headers: &HeaderMap,
    is_trusted: bool,
    random: impl FnOnce() -> u128,
) -> HeaderValue {
    let given = is_trusted.then(|| headers.get(&REQUEST_ID)).flatten();
    given.filter(|id| (1..=MAX_ID_BYTES).contains(&id.len())).cloned().unwrap_or_else(|| {
        let bytes = random().to_le_bytes();
        // The order of the digits does not matter, and this order lets the compiler use SIMD.
        let digit = |half: u8| half + if half < 10 { b'0' } else { b'a' - 10 };
        let digits = [bytes.map(|byte| digit(byte >> 4)), bytes.map(|byte| digit(byte & 15))];
        HeaderValue::from_bytes(digits.as_flattened()).unwrap_or(HeaderValue::from_static("0"))
    })
}

/// Whether only a trusted proxy may send this header. CGI and the frameworks that follow it read `_`
/// as `-`, so `X_Forwarded_For` counts too.
pub(super) fn is_forwarded_header(name: &HeaderName) -> bool {
    let name = name.as_str();
    let starts_with = |prefix: &str| {
        let same = |(a, b): (u8, u8)| a == b || (a, b) == (b'_', b'-');
        name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(same)
    };
    name == "forwarded"
        || starts_with("x-forwarded-")
        || (name.len() == 9 && starts_with("x-real-ip"))
}

/// Whether the header may have to be merged with the [`ForwardedHeaders`] that this proxy adds.
pub(super) fn is_from_earlier_hop(name: &HeaderName) -> bool {
    is_forwarded_header(name) || name == VIA || name == REQUEST_ID
}

pub(super) fn is_looping(headers: &HeaderMap) -> bool {
    list_items(headers, &VIA).filter(|hop| hop.ends_with(b" steelyard")).count() >= MAX_HOPS
}

/// The headers that this proxy adds to a request.
pub(super) struct ForwardedHeaders<'a> {
    peer: &'a Peer,
    id: &'a HeaderValue,
    via: &'static HeaderValue,
    /// The client's address, if a trusted proxy has named it.
    real_ip: Option<HeaderValue>,
}

/// What to do if the request already has the header.
#[derive(Clone, Copy)]
enum IfPresent {
    Replace,
    Append,
    Keep,
}

impl<'a> ForwardedHeaders<'a> {
    pub fn new(version: Version, peer: &'a Peer, id: &'a HeaderValue) -> Self {
        let via = match version {
            Version::HTTP_10 => &VIA_HTTP_10,
            Version::HTTP_2 => &VIA_HTTP_2,
            _ => &VIA_HTTP_11,
        };
        Self { peer, id, via, real_ip: None }
    }

    /// Returns the client's address. If the peer is a trusted proxy, the address comes from
    /// `X-Forwarded-For`. Otherwise the peer is the client, and its forwarded headers are removed.
    pub fn resolve_client(&mut self, headers: &mut HeaderMap, trusted: &TrustedProxies) -> IpAddr {
        if !trusted.contains(self.peer.address) {
            for name in
                Vec::from_iter(headers.keys().filter(|name| is_forwarded_header(name)).cloned())
            {
                headers.remove(name);
            }
            return self.peer.address;
        }
        let client =
            trusted.client_address(self.peer.address, list_items(headers, &FORWARDED_FOR).rev());
        self.real_ip = HeaderValue::try_from(client.to_string()).ok();
        client
    }

    fn table<'b>(
        &'b self,
        host: Option<&'b HeaderValue>,
    ) -> [(&'static HeaderName, Option<&'b HeaderValue>, IfPresent); 6] {
        let peer = &self.peer.address_header;
        let scheme = if self.peer.is_secure { &HTTPS } else { &HTTP };
        [
            (&REAL_IP, Some(self.real_ip.as_ref().unwrap_or(peer)), IfPresent::Replace),
            (&FORWARDED_FOR, Some(peer), IfPresent::Append),
            (&FORWARDED_PROTO, Some(scheme), IfPresent::Keep),
            (&FORWARDED_HOST, host, IfPresent::Keep),
            (&REQUEST_ID, Some(self.id), IfPresent::Replace),
            (&VIA, Some(self.via), IfPresent::Append),
        ]
    }

    /// The headers for a request that has none of them yet.
    pub fn iter<'b>(
        &'b self,
        host: Option<&'b HeaderValue>,
    ) -> impl Iterator<Item = (&'static HeaderName, &'b HeaderValue)> {
        self.table(host).into_iter().filter_map(|(name, value, _)| Some((name, value?)))
    }

    pub fn merge_into(&self, headers: &mut HeaderMap) {
        let host = headers.get(HOST).cloned();
        for (name, value, if_present) in self.table(host.as_ref()) {
            let Some(value) = value.cloned() else { continue };
            match if_present {
                IfPresent::Replace => _ = headers.insert(name, value),
                IfPresent::Append => append(headers, name, value),
                IfPresent::Keep => _ = headers.entry(name).or_insert(value),
            }
        }
    }
}

/// Whether a proxy in front received the request over HTTPS. Call it only after the forwarded
/// headers of an untrusted peer have been removed.
pub(crate) fn was_secure(headers: &HeaderMap) -> bool {
    list_items(headers, &FORWARDED_PROTO)
        .next()
        .is_some_and(|first| first.eq_ignore_ascii_case(b"https"))
}

/// Adds `prefix` to any `X-Forwarded-Prefix` that a trusted proxy has sent.
pub(super) fn add_prefix(headers: &mut HeaderMap, prefix: &str) {
    let earlier = headers.get(&FORWARDED_PREFIX).map_or(&[][..], HeaderValue::as_bytes);
    let whole = [earlier.strip_suffix(b"/").unwrap_or(earlier), prefix.as_bytes()].concat();
    if let Ok(whole) = HeaderValue::from_bytes(&whole) {
        headers.insert(&FORWARDED_PREFIX, whole);
    }
}

/// Keeps the list on one line, because many applications read only the first line of a header.
fn append(headers: &mut HeaderMap, name: &HeaderName, last: HeaderValue) {
    match headers.entry(name) {
        Entry::Vacant(entry) => _ = entry.insert(last),
        Entry::Occupied(mut entry) => {
            let lines = entry.iter().chain([&last]).map(HeaderValue::as_bytes);
            let joined = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(&b", "[..]);
            entry.insert(HeaderValue::from_bytes(&joined).unwrap_or(last));
        }
    }
}
