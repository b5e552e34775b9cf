//! Balances TCP connections and UDP flows, over the same pools as HTTP requests.

mod connect_retry;
mod half_pipe;
mod server;
pub(super) mod tcp;
pub(super) mod udp;
mod udp_flow;
mod udp_socket;

pub(super) use server::L4Server;
pub(super) use udp_socket::set_options as set_udp_options;
