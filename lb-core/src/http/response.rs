//! A server's reply head, made ready for the client.

use http::{
    HeaderMap, HeaderValue, Response, StatusCode, Version,
    header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, TRAILER, UPGRADE},
};

use super::{
    headers::{collapse_length, remove_hop_by_hop},
    request::RequestHead,
};

/// Says whether the reply is one that can be passed on. One in HTTP/1 has lost the fields of its hop
/// in parsing, but for the `Upgrade` of a 101.
pub(crate) fn for_client(reply: &mut Response<()>, request: &RequestHead) -> bool {
    let is_from_http2 = std::mem::replace(reply.version_mut(), Version::HTTP_11) == Version::HTTP_2;
    let (status, headers) = (reply.status(), reply.headers_mut());
    if status == StatusCode::SWITCHING_PROTOCOLS {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        return request.upgrade.is_some() && headers.contains_key(UPGRADE);
    }
    if is_from_http2 {
        remove_hop_by_hop(headers);
        collapse_length(headers);
        if request.version == Version::HTTP_11 {
            announce_trailers(headers);
        }
    }
    true
}

/// HTTP/1.1 carries trailers only after a chunked body, and hyper only those announced in the head.
fn announce_trailers(headers: &mut HeaderMap) {
    if is_grpc(headers) {
        let grpc = HeaderValue::from_static("grpc-status, grpc-message, grpc-status-details-bin");
        headers.entry(TRAILER).or_insert(grpc);
    }
    if headers.contains_key(TRAILER) {
        headers.remove(CONTENT_LENGTH);
    }
}

/// Also true of gRPC-Web, which reads a status in the head in the same way.
pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}
