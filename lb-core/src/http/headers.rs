//! Header fields: their lists, their form in HTTP/1.1, and those that speak of one connection and
//! so do not pass to the next (RFC 9110 §7.6.1).

use std::time::Duration;

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE},
};

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// Whether the field speaks of one connection, and so does not pass to the next (RFC 9110 §7.6.1).
pub(crate) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(*name, CONNECTION | TE | TRANSFER_ENCODING | UPGRADE)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// The members of a comma-separated field, across all of its lines.
pub(crate) fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter();
    let members = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

pub(crate) fn lists(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    members(headers, name).any(|member| member.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// Any other coding would have to be undone, or announced to a next hop that may not know it.
pub(crate) fn is_only_chunked(headers: &HeaderMap) -> bool {
    let mut codings = members(headers, &TRANSFER_ENCODING);
    codings.next().is_some_and(|first| first.eq_ignore_ascii_case(b"chunked"))
        && codings.next().is_none()
}

/// For an option of `Connection`.
pub(crate) fn names_no_field(option: &[u8]) -> bool {
    option.eq_ignore_ascii_case(b"keep-alive") || option.eq_ignore_ascii_case(b"close")
}

/// The fields that `Connection` declares to be for this hop only.
pub(crate) fn named_by_connection(headers: &HeaderMap) -> impl Iterator<Item = HeaderName> {
    members(headers, &CONNECTION)
        .filter(|option| !names_no_field(option))
        .filter_map(|option| HeaderName::from_bytes(option).ok())
        // Removing a field that frames or addresses the message would let its sender change what
        // the message means on the next hop.
        .filter(|name| !matches!(*name, HOST | CONTENT_LENGTH))
}

/// How long a server says that it keeps an idle connection, as in `Keep-Alive: timeout=5`.
pub(crate) fn keep_alive_hint(headers: &HeaderMap) -> Option<Duration> {
    let seconds = members(headers, &KEEP_ALIVE).find_map(|part| part.strip_prefix(b"timeout="))?;
    str::from_utf8(seconds).ok()?.parse().ok().map(Duration::from_secs)
}

pub(crate) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let standard = headers.keys().filter(|name| is_hop_by_hop(name)).cloned();
    for name in standard.chain(named_by_connection(headers)).collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// `Content-Length: 5, 5` is to be mended or refused (RFC 9110 §8.6). They are known to agree.
pub(crate) fn collapse_length(headers: &mut HeaderMap) {
    let mut lengths = members(headers, &CONTENT_LENGTH);
    let repeated = lengths.next().filter(|_| lengths.next().is_some());
    let repeated = repeated.and_then(|length| HeaderValue::from_bytes(length).ok());
    drop(lengths);
    if let Some(length) = repeated {
        headers.insert(CONTENT_LENGTH, length);
    }
}

/// Valid names and values hold no line break, so no field can be forged.
pub(crate) fn write_field(name: &HeaderName, value: impl AsRef<[u8]>, output: &mut Vec<u8>) {
    output.extend_from_slice(name.as_str().as_bytes());
    output.extend_from_slice(b": ");
    output.extend_from_slice(value.as_ref());
    output.extend_from_slice(b"\r\n");
}
