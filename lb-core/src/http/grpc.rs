//! The rules of gRPC that concern a proxy.

use http::{HeaderMap, header::CONTENT_TYPE};

/// Also true for gRPC-Web, whose clients read `grpc-status` from the head in the same way.
pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}
