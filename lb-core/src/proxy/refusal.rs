//! Every reply that the balancer gives by itself. None names an internal address.

use http::{
    HeaderValue, Response, StatusCode,
    header::{CONTENT_TYPE, RETRY_AFTER},
};

use super::body::ReplyBody;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    BadHost,
    /// The client broke off or garbled its own request body.
    BadBody,
    Tunnel,
    NoServer,
    /// The balancer has run out of file descriptors or memory.
    Overloaded,
    Unreachable,
    NoReply,
}

impl Refusal {
    pub fn into_response(self) -> Response<ReplyBody> {
        let (status, text) = match self {
            Self::BadHost => (StatusCode::BAD_REQUEST, "The request needs one Host header.\n"),
            Self::BadBody => (StatusCode::BAD_REQUEST, "The request body is incomplete.\n"),
            Self::Tunnel => (StatusCode::NOT_IMPLEMENTED, "CONNECT is not supported.\n"),
            Self::NoServer => {
                (StatusCode::SERVICE_UNAVAILABLE, "No server is available for this request.\n")
            }
            Self::Overloaded => {
                (StatusCode::SERVICE_UNAVAILABLE, "The load balancer is overloaded.\n")
            }
            Self::Unreachable => (StatusCode::BAD_GATEWAY, "No server could be reached.\n"),
            Self::NoReply => (StatusCode::BAD_GATEWAY, "The server gave no valid reply.\n"),
        };
        let mut response = Response::new(ReplyBody::text(text));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}
