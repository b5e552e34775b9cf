//! HTTP/2 connections to servers, each shared by the requests of many clients.
//!
//! This uses h2 directly, because hyper's client can neither send a PING on demand nor delay a reset.
//!
//! | file | job |
//! |---|---|
//! | `connection` | opens a connection with its limits, and says whether it has room for a stream |
//! | `shared` | the state of an open connection, and the task that looks after it |
//! | `stream` | one request and its response |
//! | `upload`, `download` | the request body and the response body |
//! | `liveness`, `reset_budget` | when to send a PING and when to send a reset; no I/O |

mod connection;
mod download;
mod liveness;
mod reset_budget;
mod shared;
mod stream;
mod upload;

pub(super) use connection::Connection;
pub(super) use stream::Stream;
