//! A request's trailers, as HTTP/1.1 writes them.

use http::{
    HeaderMap,
    header::{CONTENT_LENGTH, HOST},
};

use super::origin;
use crate::{config::is_hop_by_hop, net::fields::write_field};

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
