//! A response that the balancer makes by itself, such as an error or a redirect.

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE, RETRY_AFTER},
};

use crate::{
    http::{grpc, request::RequestError},
    proxy::error::ProxyError,
};

pub(crate) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

#[derive(Debug)]
pub(super) struct LocalResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Why the balancer answered by itself. The access log and the dashboard show it.
    pub reason: &'static str,
    /// Set if the response was made from an error.
    pub error: Option<ProxyError>,
}

impl LocalResponse {
    /// A plain-text response. `message` is both the body and the reason.
    pub fn text(status: StatusCode, message: &'static str) -> Self {
        let response = Self {
            status,
            headers: HeaderMap::new(),
            body: Bytes::from_static(message.as_bytes()),
            reason: message.trim_end(),
            error: None,
        };
        response.with_header(CONTENT_TYPE, HeaderValue::from_static(PLAIN_TEXT))
    }

    #[must_use]
    pub fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    /// A gRPC client would take a text body for a corrupt message, and would not see that it may
    /// retry. So it gets only a `grpc-status` and the reason, unless the response is a redirect.
    pub fn into_response(self, is_grpc: bool) -> Response<Bytes> {
        if is_grpc && !self.status.is_redirection() {
            return self.into_grpc_response();
        }
        let mut response = Response::new(self.body);
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        response
    }

    fn into_grpc_response(self) -> Response<Bytes> {
        let code = match (self.error, self.status.as_u16()) {
            (Some(ProxyError::StreamReset(reason)), _) => grpc::Status::for_reset(reason),
            (Some(ProxyError::DeadlineExceeded), _) => grpc::Status::DeadlineExceeded,
            (_, 401) => grpc::Status::Unauthenticated,
            (_, 403) => grpc::Status::PermissionDenied,
            (_, 429) => grpc::Status::ResourceExhausted,
            (_, 501) => grpc::Status::Unimplemented,
            (_, 502..=504) => grpc::Status::Unavailable,
            _ => grpc::Status::Internal,
        };
        let mut response = Response::new(Bytes::new());
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        headers.insert("grpc-status", (code as u16).into());
        if let Ok(message) = HeaderValue::from_str(self.reason) {
            headers.insert("grpc-message", message);
        }
        response
    }
}

impl From<ProxyError> for LocalResponse {
    fn from(error: ProxyError) -> Self {
        let response = Self { error: Some(error), ..Self::text(error.status(), error.body()) };
        match (error.retry_after(), error) {
            (Some(seconds), _) => response.with_header(RETRY_AFTER, seconds.into()),
            (None, ProxyError::InvalidRequest(RequestError::TraceEndsHere)) => {
                response.with_header(ALLOW, HeaderValue::from_static("OPTIONS"))
            }
            (None, _) => response,
        }
    }
}

/// The pipeline passes a local response in a box, so that the results of all its steps stay small.
impl From<ProxyError> for Box<LocalResponse> {
    fn from(error: ProxyError) -> Self {
        Self::new(error.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grpc_client_gets_the_matching_status_unless_it_is_redirected() {
        let respond = |status| {
            LocalResponse::text(StatusCode::from_u16(status).unwrap(), "No.\n").into_response(true)
        };
        for (status, code) in
            [(400, "13"), (401, "16"), (403, "7"), (429, "8"), (501, "12"), (503, "14")]
        {
            let (head, body) = respond(status).into_parts();
            assert_eq!((head.status, body.len()), (StatusCode::OK, 0));
            assert_eq!(
                [&head.headers["grpc-status"], &head.headers["grpc-message"]],
                [code, "No."]
            );
        }
        assert_eq!(respond(308).status(), 308);
    }
}
