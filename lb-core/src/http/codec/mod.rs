//! Reading a server's HTTP/1 reply, for requests and probes alike. No I/O.

mod body;
mod head;

pub(crate) use body::Decoder;
pub(crate) use head::{Framing, is_interim, parse_head};

/// The server sent something that is not HTTP.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not HTTP/1")]
pub(crate) struct ParseError;
