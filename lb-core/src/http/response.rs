//! Rewrites a server's response head for the client.

use http::{
    HeaderMap, HeaderValue, Response, StatusCode, Version,
    header::{CONNECTION, CONTENT_LENGTH, TRAILER, UPGRADE},
};

use super::{
    codec::ParseError,
    grpc::is_grpc,
    headers::{collapse_length, remove_hop_by_hop},
    request::RequestHead,
};

/// Fails if the server has switched protocols without being asked to.
///
/// An HTTP/1 response has already lost its hop-by-hop headers in the parser, except for the
/// `Upgrade` of a 101.
pub(crate) fn rewrite(
    response: &mut Response<()>,
    request: &RequestHead,
) -> Result<(), ParseError> {
    remove_forbidden_length(response);
    let is_from_http2 =
        std::mem::replace(response.version_mut(), Version::HTTP_11) == Version::HTTP_2;
    let (status, headers) = (response.status(), response.headers_mut());
    if status == StatusCode::SWITCHING_PROTOCOLS {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        let is_valid = request.upgrade.is_some() && headers.contains_key(UPGRADE);
        return is_valid.then_some(()).ok_or(ParseError);
    }
    if is_from_http2 {
        remove_hop_by_hop(headers);
        collapse_length(headers);
        if request.version == Version::HTTP_11 {
            announce_trailers(headers);
        }
    }
    Ok(())
}

/// A 1xx or 204 response must not have a `Content-Length` (RFC 9110 §8.6). Some servers send one all
/// the same, and HTTP/2 clients then refuse the response.
pub(crate) fn remove_forbidden_length(response: &mut Response<()>) {
    if response.status().is_informational() || response.status() == StatusCode::NO_CONTENT {
        response.headers_mut().remove(CONTENT_LENGTH);
    }
}

/// HTTP/1.1 can carry trailers only after a chunked body, and hyper sends only the trailers that
/// the `Trailer` header announces.
fn announce_trailers(headers: &mut HeaderMap) {
    if is_grpc(headers) {
        let grpc = HeaderValue::from_static("grpc-status, grpc-message, grpc-status-details-bin");
        headers.entry(TRAILER).or_insert(grpc);
    }
    if headers.contains_key(TRAILER) {
        headers.remove(CONTENT_LENGTH);
    }
}

#[cfg(test)]
mod tests {
    use http::{Request, header::CONTENT_TYPE};

    use super::*;

    fn request(version: Version) -> RequestHead<'static> {
        let request = Request::get("http://a/").header("host", "a").version(version);
        RequestHead::parse(request.body(()).unwrap().into_parts().0).unwrap()
    }

    #[test]
    fn a_switch_of_protocols_must_have_been_offered() {
        let switch =
            || Response::builder().status(101).header(UPGRADE, "websocket").body(()).unwrap();
        let mut request = request(Version::HTTP_11);
        assert_eq!(rewrite(&mut switch(), &request), Err(ParseError));
        request.upgrade = Some(HeaderValue::from_static("websocket"));
        assert_eq!(rewrite(&mut switch(), &request), Ok(()));
    }

    #[test]
    fn grpc_trailers_are_announced_only_to_an_http_11_client() {
        for (version, has_trailer) in [(Version::HTTP_11, true), (Version::HTTP_2, false)] {
            let response = Response::builder()
                .version(Version::HTTP_2)
                .header(CONTENT_TYPE, "application/grpc");
            let mut response = response.header(CONTENT_LENGTH, 5).body(()).unwrap();
            rewrite(&mut response, &request(version)).unwrap();
            let has = |name| response.headers().contains_key(name);
            assert_eq!((has(TRAILER), has(CONTENT_LENGTH)), (has_trailer, !has_trailer));
        }
    }
}
