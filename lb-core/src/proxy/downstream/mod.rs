//! Connections from clients, in HTTP/1 or HTTP/2.
//!
//! `connection` detects the protocol. `http1` and `http2` then read each request, pass it to the
//! pipeline, and write the response. hyper parses HTTP/1, and h2 handles HTTP/2.

mod connection;
mod head_scan;
mod http1;
mod http1_state;
mod http2;
mod http2_body;
mod http2_frames;
mod http2_interim;
mod http2_resets;
mod http2_socket;
mod http2_stream;
mod linger;
mod server;
mod socket;

pub(super) use connection::serve;
pub(super) use linger::{reject, reject_at_once};
pub(super) use server::HttpServer;
