//! The rules of HTTP that requests and probes share. No I/O.

pub(crate) mod codec;
pub mod cookie;
pub(crate) mod forwarded;
pub(crate) mod headers;
pub(crate) mod request;
pub(crate) mod response;
pub(crate) mod spare_map;
pub(crate) mod trailers;

/// The most bytes in a message's head, from a client or a server.
pub(crate) const MAX_HEAD_BYTES: usize = 128 * 1024;
/// The most header fields in a message's head.
pub(crate) const MAX_HEADERS: usize = 1024;
