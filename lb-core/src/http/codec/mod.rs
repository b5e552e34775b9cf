//! Parses a server's HTTP/1 response, for both requests and probes.

mod body;
mod error;
mod head;

pub(crate) use body::Decoder;
pub(crate) use error::ParseError;
pub(crate) use head::{Framing, is_interim, parse_head};
