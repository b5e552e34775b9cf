//! Fields as HTTP/1.1 writes them. Valid names and values hold no line break, so none can be forged.

use http::{
    HeaderMap, HeaderName,
    header::{CONTENT_LENGTH, HOST},
};

use super::origin;
use crate::config::is_hop_by_hop;

pub(in crate::proxy) fn write_field(
    name: &HeaderName,
    value: impl AsRef<[u8]>,
    output: &mut Vec<u8>,
) {
    output.extend_from_slice(name.as_str().as_bytes());
    output.extend_from_slice(b": ");
    output.extend_from_slice(value.as_ref());
    output.extend_from_slice(b"\r\n");
}

/// Some servers merge trailers into the head, so they may hold nothing that the head could not.
pub(in crate::proxy) fn write_trailers(trailers: &HeaderMap, output: &mut Vec<u8>) {
    for (name, value) in trailers {
        if !is_hop_by_hop(name)
            && !origin::is_claim(name)
            && !matches!(*name, CONTENT_LENGTH | HOST)
        {
            write_field(name, value, output);
        }
    }
    output.extend_from_slice(b"\r\n");
}
