//! A request's trailers.

use http::{
    HeaderMap, HeaderName,
    header::{CONTENT_LENGTH, HOST},
};

use super::{
    forwarded,
    headers::{is_hop_by_hop, write_field},
};

/// Some servers merge trailers into the head, so they may hold nothing that the head could not.
pub(crate) fn sanitize_trailers(trailers: &mut HeaderMap) {
    let is_barred = |name: &&HeaderName| {
        is_hop_by_hop(name)
            || forwarded::is_forwarded_header(name)
            || matches!(**name, CONTENT_LENGTH | HOST)
    };
    for name in Vec::from_iter(trailers.keys().filter(is_barred).cloned()) {
        trailers.remove(name);
    }
}

/// As HTTP/1.1 has them.
pub(crate) fn write_trailers(trailers: &HeaderMap, output: &mut Vec<u8>) {
    trailers.iter().for_each(|(name, value)| write_field(name, value, output));
    output.extend_from_slice(b"\r\n");
}
