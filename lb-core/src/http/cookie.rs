//! Reads and edits the `Cookie` header (RFC 6265 §4.2).
//!
//! Cookies are handled as bytes, because any program on the same host may set one that is not UTF-8.

use http::{HeaderMap, HeaderValue, header::COOKIE};
use memchr::memmem;

/// The values of all cookies called `name`, in the order in which the client sent them.
pub fn values<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    pairs(headers).filter_map(move |pair| pair.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
}

/// Removes all cookies called `name`. If the header does not mention `name`, it stays byte for byte.
pub(crate) fn remove(headers: &mut HeaderMap, name: &str) {
    if !lines(headers).any(|line| memmem::find(line, name.as_bytes()).is_some()) {
        return;
    }
    let is_other = |pair: &&[u8]| pair.split(|&byte| byte == b'=').next() != Some(name.as_bytes());
    match join(pairs(headers).filter(is_other)) {
        Some(others) if !others.is_empty() => headers.insert(COOKIE, others),
        _ => headers.remove(COOKIE),
    };
}

/// HTTP/2 may split `Cookie` into several fields, but HTTP/1 allows only one (RFC 9113 §8.2.3).
pub(crate) fn merge_lines(headers: &mut HeaderMap) {
    if lines(headers).nth(1).is_some()
        && let Some(merged) = join(lines(headers))
    {
        headers.insert(COOKIE, merged);
    }
}

fn lines(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers.get_all(COOKIE).into_iter().map(HeaderValue::as_bytes)
}

/// Each `name=value`, across all lines of the header.
fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    lines(headers).flat_map(|line| line.split(|&byte| byte == b';')).map(<[u8]>::trim_ascii)
}

fn join<'a>(parts: impl Iterator<Item = &'a [u8]>) -> Option<HeaderValue> {
    HeaderValue::from_bytes(&parts.collect::<Vec<_>>().join(&b"; "[..])).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(lines: &[&[u8]]) -> HeaderMap {
        lines.iter().map(|line| (COOKIE, HeaderValue::from_bytes(line).unwrap())).collect()
    }

    #[test]
    fn values_are_found_by_their_whole_name_on_any_line() {
        let headers = headers(&[b"ids=0; id=1;x=\xff;  id=a=b ", b"my_id=2; id; id="]);
        assert_eq!(Vec::from_iter(values(&headers, "id")), [&b"1"[..], b"a=b", b""]);
    }

    #[test]
    fn removing_a_cookie_keeps_the_others() {
        for (before, after) in [
            (&[&b"a=1;b=2"[..]][..], &[&b"a=1;b=2"[..]][..]),
            (&[b"a=1; id=2", b"id; ids=3"], &[b"a=1; ids=3"]),
            (&[b"id=1"], &[]),
        ] {
            let mut edited = headers(before);
            remove(&mut edited, "id");
            assert_eq!(edited, headers(after));
        }
    }

    #[test]
    fn lines_are_merged_in_order() {
        let mut edited = headers(&[b"a=1", b"b=2; c=3"]);
        merge_lines(&mut edited);
        assert_eq!(edited, headers(&[b"a=1; b=2; c=3"]));
    }
}
