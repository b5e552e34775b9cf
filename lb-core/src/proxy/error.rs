//! Every reason why the balancer cannot pass a request to a server, with its status and message.
//!
//! Clients see these messages, so none of them names an internal address.

use std::time::Duration;

use h2::Reason;
use http::StatusCode;

use crate::{http::request::RequestError, upstream::Unavailable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ProxyError {
    InvalidRequest(RequestError),
    /// The client sent plain text to the HTTPS listener.
    NotTls,
    BadBody,
    HeadTimeout,
    BodyTimeout,
    RateLimited {
        retry_after: u32,
    },
    TooManyConnections,
    /// The balancer has run out of file descriptors, ports or memory.
    Overloaded,
    NoServer,
    /// Every server is at its `max_connections`, and the queue is full or has timed out.
    Full,
    OutOfQuota {
        retry_after: u32,
    },
    ConnectFailed,
    ConnectTimeout,
    NoResponse,
    BadResponse,
    ResponseTimeout,
    /// An HTTP/2 server reset the stream before its response head.
    StreamReset(Reason),
    /// The request was an upgrade, and the server speaks only HTTP/2.
    UpgradeFailed,
    /// The time in a gRPC call's `grpc-timeout` has passed.
    DeadlineExceeded,
}

impl ProxyError {
    pub fn rate_limited(wait: Duration) -> Self {
        Self::RateLimited { retry_after: whole_seconds(wait) }
    }

    fn status_and_body(self) -> (u16, &'static str) {
        match self {
            Self::InvalidRequest(error) => match error {
                RequestError::BadHost => (400, "The request needs one valid Host header.\n"),
                RequestError::BadTarget => (400, "The request target is not a path.\n"),
                RequestError::AmbiguousLength => {
                    (400, "The length of the request body is ambiguous.\n")
                }
                RequestError::UnknownCoding => {
                    (501, "The only transfer coding supported is chunked.\n")
                }
                RequestError::Connect => (501, "CONNECT is not supported.\n"),
                RequestError::OptionsEndsHere => (200, ""),
                RequestError::TraceEndsHere => {
                    (405, "The load balancer itself does not answer TRACE.\n")
                }
                RequestError::Loop => {
                    (508, "The request is going round in a loop of load balancers.\n")
                }
            },
            Self::NotTls => (400, "This port speaks HTTPS. Use https:// in the address.\n"),
            Self::BadBody => (400, "The request body is incomplete or malformed.\n"),
            Self::HeadTimeout => (408, "The request head did not arrive in time.\n"),
            Self::BodyTimeout => (408, "The request body did not arrive in time.\n"),
            Self::RateLimited { .. } => (429, "Too many requests. Try again later.\n"),
            Self::TooManyConnections => {
                (503, "The load balancer is at its limit of connections.\n")
            }
            Self::Overloaded => (503, "The load balancer is overloaded.\n"),
            Self::NoServer => (503, "No server is available for this request.\n"),
            Self::Full => (503, "Every server is at its limit of requests.\n"),
            Self::OutOfQuota { .. } => (503, "Every server has used up its quota.\n"),
            Self::ConnectFailed => (502, "No server could be connected to.\n"),
            Self::ConnectTimeout => (504, "No server accepted a connection in time.\n"),
            Self::NoResponse => (502, "The server closed the connection without a reply.\n"),
            Self::BadResponse => (502, "The server's reply is not valid HTTP.\n"),
            Self::ResponseTimeout => (504, "The server did not reply in time.\n"),
            Self::StreamReset(_) => {
                (502, "The server reset the request's stream without a reply.\n")
            }
            Self::UpgradeFailed => {
                (502, "The server does not speak HTTP/1.1, which an upgrade needs.\n")
            }
            Self::DeadlineExceeded => (504, "The call's deadline has passed.\n"),
        }
    }

    pub fn status(self) -> StatusCode {
        StatusCode::from_u16(self.status_and_body().0).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    /// The message as a response body, which ends in a line break.
    pub fn body(self) -> &'static str {
        self.status_and_body().1
    }

    /// The seconds for a `Retry-After` header, if the error should have one.
    pub fn retry_after(self) -> Option<u32> {
        match self {
            Self::OutOfQuota { retry_after } | Self::RateLimited { retry_after } => {
                Some(retry_after)
            }
            _ => (self.status() == StatusCode::SERVICE_UNAVAILABLE).then_some(1),
        }
    }
}

impl From<RequestError> for ProxyError {
    fn from(error: RequestError) -> Self {
        Self::InvalidRequest(error)
    }
}

impl From<Unavailable> for ProxyError {
    fn from(why: Unavailable) -> Self {
        match why {
            Unavailable::NoServer => Self::NoServer,
            Unavailable::Full => Self::Full,
            Unavailable::OutOfQuota(wait) => Self::OutOfQuota { retry_after: whole_seconds(wait) },
        }
    }
}

/// Rounds up, so that a client which obeys `Retry-After` does not come back too early.
fn whole_seconds(wait: Duration) -> u32 {
    wait.as_nanos().div_ceil(1_000_000_000).max(1) as u32
}
