//! The ways in which a request can fail after it has got a connection.

use crate::http::codec::ParseError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SendError {
    /// The server cannot have acted on the request.
    NotProcessed,
    /// The connection closed before any byte of a response.
    Closed,
    /// The server broke off its response head or reset the stream, or the request body failed.
    Aborted,
    Malformed,
}

impl From<ParseError> for SendError {
    fn from(_: ParseError) -> Self {
        Self::Malformed
    }
}
