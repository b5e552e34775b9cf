//! The rules of HTTP (RFC 9110, 9112 and 9113) that a proxy must follow. Nothing here does I/O.
//!
//! | module | job |
//! |---|---|
//! | `request` | checks a client's request head, and rewrites it for a server |
//! | `forwarded` | `X-Forwarded-For` and the other headers that say where a request came from |
//! | `response` | rewrites a server's response head for the client |
//! | `codec` | parses HTTP/1 responses from servers |
//! | `data_queue` | holds the unread DATA frames of an HTTP/2 stream |
//! | `grpc` | gRPC's deadlines and statuses |
//! | `headers`, `cookie`, `trailers` | helpers for single headers |
//! | `spare_map` | reuses one `HeaderMap`, to save allocations |

pub(crate) mod codec;
pub mod cookie;
pub(crate) mod data_queue;
pub(crate) mod forwarded;
pub(crate) mod grpc;
pub(crate) mod headers;
mod limits;
pub(crate) mod request;
pub(crate) mod response;
pub(crate) mod spare_map;
pub(crate) mod trailers;

pub(crate) use limits::{HTTP2_STREAM_WINDOW, MAX_HEAD_BYTES, MAX_HEADERS, MAX_HTTP2_STREAMS};
