//! A request head on its way from a client to a server.
//!
//! [`RequestHead::parse`] checks the target and `Host`. [`RequestHead::rewrite`] removes the headers
//! of the client's connection, and adds the forwarded headers. Filters may then edit the head.
//! Finally it is encoded once for each attempt, as HTTP/1.1 or HTTP/2.

mod encode;
mod error;
mod head;
mod rewrite;

pub(crate) use error::RequestError;
pub(crate) use head::RequestHead;
pub(crate) use rewrite::RewriteRules;

#[cfg(test)]
mod tests;
