//! The limits that apply to clients and servers alike.

/// The most bytes in a request or response head.
pub(crate) const MAX_HEAD_BYTES: usize = 128 * 1024;
/// The most header fields in a request or response head.
pub(crate) const MAX_HEADERS: usize = 1024;
/// The most concurrent streams on one HTTP/2 connection.
pub(crate) const MAX_HTTP2_STREAMS: u32 = 256;
/// The most bytes that the proxy buffers for one HTTP/2 stream, in each direction.
pub(crate) const HTTP2_STREAM_WINDOW: u32 = 256 * 1024;
