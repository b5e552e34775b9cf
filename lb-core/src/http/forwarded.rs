//! The fields that tell a server where a request came from.

use std::net::IpAddr;

use http::{
    HeaderMap, HeaderName, HeaderValue, Version,
    header::{self, Entry, HOST},
};
use rand::RngExt;

use super::headers::members;
use crate::proxy::{downstream::Client, error::ProxyError};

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

/// No one chains this many on purpose, so a request that has passed them is going in circles.
const MOST_STEELYARDS: usize = 10;
const LONGEST_ID: usize = 200;

/// A trusted proxy's id for the request, or else a new one of 32 hex digits.
pub(crate) fn request_id(headers: &HeaderMap, client: &Client) -> HeaderValue {
    let given = client.is_trusted().then(|| headers.get(&REQUEST_ID)).flatten();
    given.filter(|id| (1..=LONGEST_ID).contains(&id.len())).cloned().unwrap_or_else(|| {
        let random: [u8; 16] = client.worker.rng.borrow_mut().random::<u128>().to_le_bytes();
        // Their order is of no account, and in this one all sixteen are made at once.
        let digit = |half: u8| half + if half < 10 { b'0' } else { b'a' - 10 };
        let digits = [random.map(|byte| digit(byte >> 4)), random.map(|byte| digit(byte & 15))];
        HeaderValue::from_bytes(digits.as_flattened()).unwrap_or(HeaderValue::from_static("0"))
    })
}

/// A statement about earlier hops, which an ordinary client could only have made up. CGI and its
/// heirs read `_` as `-`, so those spellings count too.
pub(crate) fn is_forwarded_header(name: &HeaderName) -> bool {
    let name = name.as_str();
    let begins = |prefix: &str| {
        let same = |(a, b): (u8, u8)| a == b || (a, b) == (b'_', b'-');
        name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(same)
    };
    name == "forwarded" || begins("x-forwarded-") || (name.len() == 9 && begins("x-real-ip"))
}

/// Whether the field could meet one of [`ForwardedHeaders`]'s.
pub(crate) fn tells_of_earlier_hops(name: &HeaderName) -> bool {
    is_forwarded_header(name) || name == VIA || name == REQUEST_ID
}

/// The fields that the balancer adds to a request.
pub(crate) struct ForwardedHeaders<'a> {
    client: &'a Client,
    id: &'a HeaderValue,
    via: &'static HeaderValue,
    /// The address that trusted proxies name as the client's.
    real_ip: Option<HeaderValue>,
}

/// What becomes of a field that the request has already.
#[derive(Clone, Copy)]
enum Earlier {
    Replaced,
    Extended,
    Kept,
}

impl<'a> ForwardedHeaders<'a> {
    pub fn new(version: Version, client: &'a Client, id: &'a HeaderValue) -> Self {
        let via = match version {
            Version::HTTP_10 => &VIA_HTTP_10,
            Version::HTTP_2 => &VIA_HTTP_2,
            _ => &VIA_HTTP_11,
        };
        Self { client, id, via, real_ip: None }
    }

    /// Removes the claims that are not to be believed. Returns the client's address by the others.
    pub fn follow_earlier_hops(&mut self, headers: &mut HeaderMap) -> Result<IpAddr, ProxyError> {
        let Client { address, worker, .. } = self.client;
        let passed = members(headers, &VIA).filter(|hop| hop.ends_with(b" steelyard")).count();
        if passed >= MOST_STEELYARDS {
            return Err(ProxyError::Loop);
        }
        if !self.client.is_trusted() {
            for name in
                headers.keys().filter(|name| is_forwarded_header(name)).cloned().collect::<Vec<_>>()
            {
                headers.remove(name);
            }
            return Ok(*address);
        }
        let hops = members(headers, &FORWARDED_FOR).rev();
        let real_ip =
            worker.settings(|settings| settings.trusted_proxies.client_address(*address, hops));
        self.real_ip = HeaderValue::try_from(real_ip.to_string()).ok();
        Ok(real_ip)
    }

    fn table<'b>(
        &'b self,
        host: Option<&'b HeaderValue>,
    ) -> [(&'static HeaderName, Option<&'b HeaderValue>, Earlier); 6] {
        let peer = &self.client.address_text;
        [
            (&REAL_IP, Some(self.real_ip.as_ref().unwrap_or(peer)), Earlier::Replaced),
            (&FORWARDED_FOR, Some(peer), Earlier::Extended),
            (
                &FORWARDED_PROTO,
                Some(if self.client.is_secure { &HTTPS } else { &HTTP }),
                Earlier::Kept,
            ),
            (&FORWARDED_HOST, host, Earlier::Kept),
            (&REQUEST_ID, Some(self.id), Earlier::Replaced),
            (&VIA, Some(self.via), Earlier::Extended),
        ]
    }

    /// As they are for a request that tells of no earlier hops.
    pub fn fields<'b>(
        &'b self,
        host: Option<&'b HeaderValue>,
    ) -> impl Iterator<Item = (&'static HeaderName, &'b HeaderValue)> {
        self.table(host).into_iter().filter_map(|(name, value, _)| Some((name, value?)))
    }

    pub fn merge_into(&self, headers: &mut HeaderMap) {
        let host = headers.get(HOST).cloned();
        for (name, value, earlier) in self.table(host.as_ref()) {
            let Some(value) = value.cloned() else { continue };
            match earlier {
                Earlier::Replaced => _ = headers.insert(name, value),
                Earlier::Extended => append(headers, name, value),
                Earlier::Kept => _ = headers.entry(name).or_insert(value),
            }
        }
    }
}

/// Whether a proxy in front took the request over HTTPS. Only a trusted one's word is still there.
pub(crate) fn was_secure(headers: &HeaderMap) -> bool {
    members(headers, &FORWARDED_PROTO)
        .next()
        .is_some_and(|first| first.eq_ignore_ascii_case(b"https"))
}

/// Tells the server what has been taken off the path, here and by any trusted proxy before.
pub(crate) fn add_prefix(headers: &mut HeaderMap, prefix: &str) {
    let earlier = headers.get(&FORWARDED_PREFIX).map_or(&[][..], HeaderValue::as_bytes);
    let whole = [earlier.strip_suffix(b"/").unwrap_or(earlier), prefix.as_bytes()].concat();
    if let Ok(whole) = HeaderValue::from_bytes(&whole) {
        headers.insert(&FORWARDED_PREFIX, whole);
    }
}

/// Keeps the list on one line, since many applications read only the first.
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
