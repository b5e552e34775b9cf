//! Helpers for header fields: comma-separated lists, hop-by-hop headers, and the HTTP/1.1 form.

use std::time::Duration;

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING},
};

use crate::model::is_hop_by_hop;

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// Most servers take 8 KiB and 100 fields. These leave room for the forwarded headers.
const COMMON_MAX_BYTES: usize = 7 * 1024;
const COMMON_MAX_FIELDS: usize = 90;
/// What HTTP/2 adds for each field when it measures a head (RFC 9113 §6.5.2).
const FIELD_OVERHEAD: usize = 32;

/// The items of a comma-separated header, across all of its lines.
pub(crate) fn list_items<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter();
    let items = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

pub(crate) fn list_contains(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    list_items(headers, name).any(|item| item.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// Whether `chunked` is the only transfer coding. The proxy supports no other, because it would
/// have to decode it, or pass it to a peer that may not know it.
pub(crate) fn is_only_chunked(headers: &HeaderMap) -> bool {
    let mut codings = list_items(headers, &TRANSFER_ENCODING);
    codings.next().is_some_and(|first| first.eq_ignore_ascii_case(b"chunked"))
        && codings.next().is_none()
}

/// Whether a `Connection` option is one of the two that do not name a header.
pub(crate) fn is_keep_alive_or_close(option: &[u8]) -> bool {
    option.eq_ignore_ascii_case(b"keep-alive") || option.eq_ignore_ascii_case(b"close")
}

/// The headers that `Connection` declares to be hop-by-hop.
pub(crate) fn named_by_connection(headers: &HeaderMap) -> impl Iterator<Item = HeaderName> {
    list_items(headers, &CONNECTION)
        .filter(|option| !is_keep_alive_or_close(option))
        .filter_map(|option| HeaderName::from_bytes(option).ok())
        // If a sender could have these two removed, the next hop would read the message differently.
        .filter(|name| !matches!(*name, HOST | CONTENT_LENGTH))
}

/// How long a server says that it keeps an idle connection, as in `Keep-Alive: timeout=5`.
pub(crate) fn keep_alive_hint(headers: &HeaderMap) -> Option<Duration> {
    let seconds =
        list_items(headers, &KEEP_ALIVE).find_map(|part| part.strip_prefix(b"timeout="))?;
    str::from_utf8(seconds).ok()?.parse().ok().map(Duration::from_secs)
}

/// Whether nearly every server takes a head of these fields and `other_bytes` more.
pub(crate) fn fits_common_limits(headers: &HeaderMap, other_bytes: usize) -> bool {
    let sizes =
        headers.iter().map(|(name, value)| name.as_str().len() + value.len() + FIELD_OVERHEAD);
    headers.len() <= COMMON_MAX_FIELDS && other_bytes + sizes.sum::<usize>() <= COMMON_MAX_BYTES
}

/// Whether an `Authorization` value has a scheme that signs in the connection, and not the request.
pub(crate) fn is_connection_bound(credentials: &HeaderValue) -> bool {
    let credentials = credentials.as_bytes().trim_ascii_start();
    // `Nego` covers Negotiate and Nego2.
    ["NTLM", "Nego", "Kerberos", "PKU2U"].iter().any(|scheme| {
        credentials.get(..scheme.len()).is_some_and(|it| it.eq_ignore_ascii_case(scheme.as_bytes()))
    })
}

pub(crate) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let standard = headers.keys().filter(|name| is_hop_by_hop(name)).cloned();
    for name in standard.chain(named_by_connection(headers)).collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// The `Content-Length` of a message whose framing has already been checked.
pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// Turns `Content-Length: 5, 5` into `Content-Length: 5` (RFC 9110 §8.6). The caller must have
/// checked that the values are equal.
pub(crate) fn collapse_length(headers: &mut HeaderMap) {
    let mut lengths = list_items(headers, &CONTENT_LENGTH);
    let repeated = lengths.next().filter(|_| lengths.next().is_some());
    let repeated = repeated.and_then(|length| HeaderValue::from_bytes(length).ok());
    drop(lengths);
    if let Some(length) = repeated {
        headers.insert(CONTENT_LENGTH, length);
    }
}

/// Writes one HTTP/1.1 header line. A valid name or value has no line break, so this cannot inject
/// a second header.
pub(crate) fn write_header(name: &HeaderName, value: impl AsRef<[u8]>, output: &mut Vec<u8>) {
    output.extend_from_slice(name.as_str().as_bytes());
    output.extend_from_slice(b": ");
    output.extend_from_slice(value.as_ref());
    output.extend_from_slice(b"\r\n");
}
