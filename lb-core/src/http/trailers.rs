//! The trailers of a request.

use http::{
    HeaderMap, HeaderName,
    header::{CONTENT_LENGTH, HOST},
};

use super::{forwarded, headers::write_header};
use crate::model::is_hop_by_hop;

/// Some servers merge trailers into the headers. So trailers must not carry a header that the proxy
/// removes from the head, or one that frames or addresses the request.
pub(crate) fn sanitize_trailers(trailers: &mut HeaderMap) {
    let is_forbidden = |name: &&HeaderName| {
        is_hop_by_hop(name)
            || forwarded::is_forwarded_header(name)
            || matches!(**name, CONTENT_LENGTH | HOST)
    };
    for name in Vec::from_iter(trailers.keys().filter(is_forbidden).cloned()) {
        trailers.remove(name);
    }
}

/// Writes the trailers and the blank line that end a chunked body.
pub(crate) fn write_trailers(trailers: &HeaderMap, output: &mut Vec<u8>) {
    trailers.iter().for_each(|(name, value)| write_header(name, value, output));
    output.extend_from_slice(b"\r\n");
}
