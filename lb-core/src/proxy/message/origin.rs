//! The fields that tell a server where a request came from.

use std::net::IpAddr;

use http::{
    HeaderMap, HeaderName, HeaderValue, Version,
    header::{Entry, HOST, VIA},
};
use rand::RngExt;

use super::hop::members;
use crate::proxy::{client::Client, refusal::Refusal};

pub(in crate::proxy) static REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
static REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

pub(super) const FIELDS_ADDED: usize = 6;
/// No one chains this many on purpose, so a request that has passed them is going in circles.
const MOST_STEELYARDS: usize = 10;
const LONGEST_ID: usize = 200;

/// A trusted proxy's id for the request, or else a new one of 32 hex digits.
pub(in crate::proxy) fn request_id(headers: &HeaderMap, client: &Client) -> HeaderValue {
    let given = client.is_trusted.then(|| headers.get(&REQUEST_ID)).flatten();
    given.filter(|id| (1..=LONGEST_ID).contains(&id.len())).cloned().unwrap_or_else(|| {
        let random: u128 = client.worker.rng.borrow_mut().random();
        let digits: [u8; 32] =
            std::array::from_fn(|i| b"0123456789abcdef"[(random >> (4 * i)) as usize & 15]);
        HeaderValue::from_bytes(&digits).unwrap_or(HeaderValue::from_static("0"))
    })
}

/// A statement about earlier hops, which an ordinary client could only have made up. CGI and its
/// heirs read `_` as `-`, so those spellings count too.
pub(super) fn is_claim(name: &HeaderName) -> bool {
    let name = name.as_str();
    let begins = |prefix: &str| {
        let same = |(a, b): (u8, u8)| a == b || (a, b) == (b'_', b'-');
        name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(same)
    };
    name == "forwarded" || begins("x-forwarded-") || (name.len() == 9 && begins("x-real-ip"))
}

pub(super) fn remove_claims(headers: &mut HeaderMap) {
    for name in headers.keys().filter(|name| is_claim(name)).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// Adds this hop to whatever claims are left, and returns the address of the client behind it.
pub(super) fn add_this_hop(
    headers: &mut HeaderMap,
    version: Version,
    client: &Client,
    id: HeaderValue,
) -> Result<IpAddr, Refusal> {
    let real_ip = client.is_trusted.then(|| {
        let hops = members(headers, &FORWARDED_FOR).rev();
        client.worker.trusted_proxies.client_address(client.address, hops)
    });
    let as_value = |address: IpAddr| HeaderValue::try_from(address.to_string()).ok();
    headers.insert(
        &REAL_IP,
        real_ip.and_then(as_value).unwrap_or_else(|| client.address_text.clone()),
    );
    append(headers, &FORWARDED_FOR, client.address_text.clone());
    headers.entry(&FORWARDED_PROTO).or_insert(HeaderValue::from_static("http"));
    if let Some(host) = headers.get(HOST).cloned() {
        headers.entry(&FORWARDED_HOST).or_insert(host);
    }
    headers.insert(&REQUEST_ID, id);

    if members(headers, &VIA).filter(|hop| hop.ends_with(b" steelyard")).count() >= MOST_STEELYARDS
    {
        return Err(Refusal::Loop);
    }
    let this_hop = match version {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 steelyard") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 steelyard") },
        _ => const { HeaderValue::from_static("1.1 steelyard") },
    };
    append(headers, &VIA, this_hop);
    Ok(real_ip.unwrap_or(client.address))
}

/// Tells the server what has been taken off the path, here and by any trusted proxy before.
pub(super) fn add_prefix(headers: &mut HeaderMap, prefix: &str) {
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
