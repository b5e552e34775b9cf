//! The changes that a request's cookies need on their way to a server.

use http::{HeaderMap, HeaderValue, header::COOKIE};
use memchr::memmem;

/// HTTP/2 may split `Cookie` into crumbs, and HTTP/1 allows only one (RFC 9113 §8.2.3).
pub(super) fn join(headers: &mut HeaderMap) {
    let crumbs: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if let (2.., Ok(cookie)) = (crumbs.len(), HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))) {
        headers.insert(COOKIE, cookie);
    }
}

/// Leaves the field as it is, byte for byte, unless it mentions `name`.
pub(super) fn remove(headers: &mut HeaderMap, name: &str) {
    let lines = || headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes);
    if !lines().any(|line| memmem::find(line, name.as_bytes()).is_some()) {
        return;
    }
    let is_other = |pair: &&[u8]| pair.split(|&byte| byte == b'=').next() != Some(name.as_bytes());
    let pairs = lines().flat_map(|line| line.split(|&byte| byte == b';')).map(<[u8]>::trim_ascii);
    let others = pairs.filter(is_other).collect::<Vec<_>>().join(&b"; "[..]);
    match HeaderValue::from_bytes(&others) {
        Ok(others) if !others.is_empty() => headers.insert(COOKIE, others),
        _ => headers.remove(COOKIE),
    };
}
