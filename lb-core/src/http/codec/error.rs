//! The one error of the HTTP/1 parser.

/// The server sent something that is not HTTP.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not HTTP/1")]
pub(crate) struct ParseError;
