//! The ways in which getting a connection, or sending a request on it, can fail.

use std::io;

use h2::Reason;

use crate::http::codec::ParseError;

#[derive(Debug)]
pub(crate) struct ConnectError {
    pub cause: io::Error,
    /// The TCP connection was made, and the TLS or HTTP/2 handshake failed.
    pub was_accepted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SendError {
    /// The server cannot have acted on the request.
    NotProcessed,
    /// The connection closed before any byte of a response.
    Closed,
    /// The server broke off its response head.
    Aborted,
    /// An HTTP/2 server reset the stream.
    Reset(Reason),
    /// The request body failed.
    BadBody,
    Malformed,
}

impl From<ParseError> for SendError {
    fn from(_: ParseError) -> Self {
        Self::Malformed
    }
}
