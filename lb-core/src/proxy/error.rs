//! Every reply that the balancer gives by itself. None names an internal address.

use std::time::Duration;

use http::{
    HeaderValue, Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE, RETRY_AFTER},
};

use super::pipeline::response_body::ReplyBody;
use crate::upstream::Unavailable;

const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProxyError {
    BadHost,
    BadTarget,
    NotTls,
    UseHttps,
    AmbiguousLength,
    UnknownCoding,
    BadBody,
    SlowHead,
    SlowBody,
    Connect,
    OptionsEndHere,
    TraceEndsHere,
    Loop,
    NoServer,
    Full,
    OutOfQuota {
        seconds: u32,
    },
    RateLimited {
        seconds: u32,
    },
    TooManyConnections,
    /// The balancer has run out of file descriptors, ports or memory.
    Overloaded,
    Unreachable,
    ConnectTimeout,
    NoReply,
    BadReply,
    ReplyTimeout,
}

impl ProxyError {
    fn words(self) -> (u16, &'static str) {
        match self {
            Self::BadHost => (400, "The request needs one valid Host header.\n"),
            Self::BadTarget => (400, "The request target is not a path.\n"),
            Self::NotTls => (400, "This port speaks HTTPS. Use https:// in the address.\n"),
            Self::UseHttps => (308, "This site is served over HTTPS.\n"),
            Self::AmbiguousLength => (400, "The length of the request body is ambiguous.\n"),
            Self::UnknownCoding => (501, "The only transfer coding supported is chunked.\n"),
            Self::BadBody => (400, "The request body is incomplete or malformed.\n"),
            Self::SlowHead => (408, "The request head did not arrive in time.\n"),
            Self::SlowBody => (408, "The request body did not arrive in time.\n"),
            Self::Connect => (501, "CONNECT is not supported.\n"),
            Self::OptionsEndHere => (200, ""),
            Self::TraceEndsHere => (405, "The load balancer itself does not answer TRACE.\n"),
            Self::Loop => (508, "The request is going round in a loop of load balancers.\n"),
            Self::NoServer => (503, "No server is available for this request.\n"),
            Self::Full => (503, "Every server is at its limit of requests.\n"),
            Self::OutOfQuota { .. } => (503, "Every server has used up its quota.\n"),
            Self::RateLimited { .. } => (429, "Too many requests. Try again later.\n"),
            Self::TooManyConnections => {
                (503, "The load balancer is at its limit of connections.\n")
            }
            Self::Overloaded => (503, "The load balancer is overloaded.\n"),
            Self::Unreachable => (502, "No server could be connected to.\n"),
            Self::ConnectTimeout => (504, "No server accepted a connection in time.\n"),
            Self::NoReply => (502, "The server closed the connection without a reply.\n"),
            Self::BadReply => (502, "The server's reply is not valid HTTP.\n"),
            Self::ReplyTimeout => (504, "The server did not reply in time.\n"),
        }
    }

    pub fn reason(self) -> &'static str {
        self.words().1.trim_end()
    }

    pub fn status(self) -> StatusCode {
        StatusCode::from_u16(self.words().0).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    pub fn into_response(self) -> Response<ReplyBody> {
        let mut response = Response::new(ReplyBody::text(self.words().1));
        *response.status_mut() = self.status();
        let mut set = |name, value| response.headers_mut().insert(name, value);
        set(CONTENT_TYPE, HeaderValue::from_static(PLAIN_TEXT));
        match (self, self.status()) {
            (Self::OutOfQuota { seconds } | Self::RateLimited { seconds }, _) => {
                set(RETRY_AFTER, seconds.into())
            }
            (_, StatusCode::SERVICE_UNAVAILABLE) => set(RETRY_AFTER, HeaderValue::from_static("1")),
            (_, StatusCode::METHOD_NOT_ALLOWED) => set(ALLOW, HeaderValue::from_static("OPTIONS")),
            _ => None,
        };
        response
    }

    /// A gRPC client would read the text as a garbled message, and not see that it may try again.
    pub fn into_grpc_response(self) -> Response<ReplyBody> {
        const RESOURCE_EXHAUSTED: u16 = 8;
        const UNIMPLEMENTED: u16 = 12;
        const INTERNAL: u16 = 13;
        const UNAVAILABLE: u16 = 14;
        let (status, text) = self.words();
        let code = match status {
            429 => RESOURCE_EXHAUSTED,
            501 => UNIMPLEMENTED,
            502..=504 => UNAVAILABLE,
            _ => INTERNAL,
        };
        let mut response = Response::new(ReplyBody::text(""));
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        headers.insert("grpc-status", code.into());
        headers.insert("grpc-message", HeaderValue::from_static(text.trim_end()));
        response
    }

    /// The whole reply, for a connection on which hyper has no request to answer.
    pub fn to_http1(self) -> String {
        let (status, text) = (self.status(), self.words().1);
        let retry =
            if status == StatusCode::SERVICE_UNAVAILABLE { "retry-after: 1\r\n" } else { "" };
        format!(
            "HTTP/1.1 {status}\r\nconnection: close\r\n{retry}content-type: {PLAIN_TEXT}\r\n\
             content-length: {}\r\n\r\n{text}",
            text.len()
        )
    }
}

impl From<Unavailable> for ProxyError {
    fn from(why: Unavailable) -> Self {
        match why {
            Unavailable::NoServer => Self::NoServer,
            Unavailable::Full => Self::Full,
            Unavailable::OutOfQuota(wait) => Self::OutOfQuota { seconds: seconds(wait) },
        }
    }
}

/// For `Retry-After`, so rounded up.
pub(crate) fn seconds(wait: Duration) -> u32 {
    wait.as_nanos().div_ceil(1_000_000_000).max(1) as u32
}
